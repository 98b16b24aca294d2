"""A feeder's record, made here from a known curve, and saved in many ways."""

import math
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest
from models import FAULT, two_feeders

import cosim
from cosim.cold_load.sources import sources_of

START = datetime(2026, 2, 1)


def true_factor(minutes_on, minutes_off):
    """A peak of 2.5, which pays back 0.8 of what a house with a time constant of 8 hours lost."""
    owed = 0.8 * 480 * (1 - math.exp(-minutes_off / 480)) / 1.5
    easing = min(owed, 20)
    return 1 + 1.5 * math.exp(-max(0, minutes_on - owed + easing) / easing)


def readings(outages=((2 * 1440 + 900, 40), (5 * 1440 + 360, 100)), step=5, cold=True):
    """A week with a daily swing of 40 %, through which the load rises after the second outage."""
    dice = np.random.default_rng(1)
    for minute in range(0, 7 * 1440, step):
        kw = 1500 * (1 - 0.4 * math.cos(2 * math.pi * minute / 1440)) * dice.normal(1, 0.01)
        for first, length in outages:
            if minute >= first:
                on = minute + step / 2 - first - length
                kw *= 0 if on < 0 else true_factor(on, length) if cold else 1
        yield START + timedelta(minutes=minute), kw


def plain(rows):
    return "Timestamp,Feeder kW\n" + "".join(f"{t:%Y-%m-%d %H:%M},{kw:.1f}\n" for t, kw in rows)


@pytest.fixture
def fitted(study, tmp_path):
    def fit(text, name="scada.csv"):
        if text is not None:
            (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        path = study(two_feeders(), **FAULT, cold_load={"record": name})
        return sources_of(cosim.load_scenario(path))[0]

    return fit


def test_two_short_outages_give_the_curve_of_a_long_one(fitted):
    source, minutes = fitted(plain(readings())), np.arange(600)
    assert source.origin == "fitted to 2 outages of up to 100 minutes in scada.csv"
    ours, true = source.curve.factor(minutes, 240), [true_factor(m, 240) for m in minutes]
    assert ours.max() == pytest.approx(2.5, rel=0.03)
    assert (ours - 1).sum() == pytest.approx(sum(true) - 600, rel=0.1)


def lines(header, row, order=1):
    return "\r\n".join([header, *(row(t, kw) for t, kw in list(readings())[::order])])


AS_SAVED = {
    "european": lambda: lines(
        "Date;Time;P (kW)",
        lambda t, kw: f"{t:%d.%m.%Y;%H:%M:%S};{kw:.1f}".replace(
            f"{kw:.1f}", f"{kw:.1f}".replace(".", ",")
        ),
    ),
    "american_newest_first": lambda: lines(
        "Report of feeder 12\n\nDate/Time,MW,MVAr",
        lambda t, kw: f"{t:%m/%d/%Y %I:%M %p},{kw / 1e3:.4f},0.3",
        -1,
    ),
    "thousands": lambda: lines("time,kW", lambda t, kw: f'{t:%Y/%m/%d %H:%M},"{kw:,.1f}"'),
    "phases_in_utf_16": lambda: lines(
        "Time\tIa (A)\tIb (A)\tIc (A)\tVoltage",
        lambda t, kw: f"{t.isoformat()}Z" + f"\t{kw / 20:.2f}" * 3 + "\t12.5",
    ).encode("utf-16"),
    "negative_with_bad_readings": lambda: lines(
        "Timestamp,Value,Quality",
        lambda t, kw: (
            f"{t},"
            + (
                "0,Bad"
                if t.day == 1 and t.hour == 3
                else "#N/A,Good"
                if t.day == 7 and t.hour == 22
                else f"{-kw:.1f},Good"
            )
        ),
    ),
    "spreadsheet_days": lambda: lines(
        "Time,Load",
        lambda t, kw: f"{(t - datetime(1899, 12, 30)) / timedelta(days=1):.6f},{kw:.1f}",
    ),
}


@pytest.mark.parametrize("way", [*AS_SAVED, "workbook"])
def test_a_record_as_people_save_it_gives_the_same_curve(fitted, tmp_path, way):
    clean = fitted(plain(readings())).curve.factors
    if way == "workbook":
        book = openpyxl.Workbook()
        for row in [("Timestamp", "kW"), *readings()]:
            book.active.append(row)
        book.save(tmp_path / "scada.xlsx")
    source = fitted(None, "scada.xlsx") if way == "workbook" else fitted(AS_SAVED[way]())
    assert source.curve.factors == pytest.approx(clean, abs=0.02)


def solar():
    return (
        (t, kw - 4000 * max(0, math.sin((t.hour + t.minute / 60 - 6) * math.pi / 12)) ** 4)
        for t, kw in readings(())
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lambda: plain(readings(())), "Feeder kW: the record shows no outage"),
        (lambda: plain(row for row in readings() if row[1]), "the record shows no outage"),
        (lambda: plain(solar()), "the record shows no outage"),
        (lambda: plain(readings(step=60)), "60 minutes apart, which is too coarse"),
        (lambda: plain(readings(cold=False)), "does not rise after any outage"),
        (
            lambda: plain(readings()).replace("2026-02-01 00:10", "noon"),
            "line 4: Timestamp: should",
        ),
        (lambda: "Time,North kW,South kW\n2026-01-01 00:00,1,2\n", "could each be the feeder's"),
        (lambda: "1,2\n3,4\n", "no header row"),
    ],
)
def test_a_record_that_says_nothing_is_refused_with_the_cause(fitted, text, message):
    with pytest.raises(cosim.InputError, match=f"scada.csv.*{message}"):
        fitted(text())


def test_the_page_draws_the_fit_beside_each_outage(study, tmp_path):
    (tmp_path / "scada.csv").write_text(plain(readings()))
    cosim.pickup(study(two_feeders(), cold_load={"record": "scada.csv"}), [60], tmp_path / "out")
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert page.count('<figure class="fit">') == 2
    assert "100 minutes off, until 2026-02-06 07:40." in page
