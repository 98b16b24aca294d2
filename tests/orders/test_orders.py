"""Switching orders as control rooms write them."""

import datetime as dt

import openpyxl
import pytest
from models import FAULT, two_feeders
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont
from openpyxl.styles import Font

import cosim
from cosim.orders.grammar import action_of
from cosim.orders.numbering import step_number


@pytest.fixture
def read(study, tmp_path):
    def validate(text):
        (tmp_path / "order.csv").write_text(text.replace(" | ", "\n"), "utf-8")
        return cosim.validate(study(two_feeders(), **FAULT), tmp_path / "order.csv")

    return validate


def timed(result):
    return [(s.minute, s.action, s.element[5:]) for s in result.steps if s.purpose != "trip"]


@pytest.mark.parametrize(
    ("heading", "first", "second", "minutes"),
    [
        ("Time", "14:05", "14:20", (1, 16)),
        ("Time", "23:58", "00:07", (1, 10)),
        ("Time", "0154", "0201", (1, 8)),
        ("Time", "1355", "1405", (1, 11)),
        ("Time", "2355", "5", (1, 11)),
        ("Time (hrs)", "955", "1005", (1, 11)),
        ("Time", "14h05", "14h20", (1, 16)),
        ("Time", "11:55 AM", "12:05 p.m.", (1, 11)),
        ("Planned time", "14:05:30", "14:07:00", (1, 2.5)),
        ("Date/Time", "31/12/2026 23:50", "01/01/2027 00:10", (1, 21)),
        ("Time (hh:mm)", "13.55", "14.05", (1, 11)),
        ("Elapsed (h:mm)", "0:05", "1:05", (5, 65)),
        ("Time (mm:ss)", "01:30", "03:00", (1.5, 3)),
        ("Time (s)", "60", "150", (1, 2.5)),
        ("time_seconds", "600", "1200", (10, 20)),
        ("Hours", "0.5", "1.25", (30, 75)),
        ("Time", "90 s", "0.5 h", (1.5, 30)),
        ("Time", "T+5", "T+12", (5, 12)),
        ("Time", "5", "130", (5, 130)),
    ],
)
def test_times(read, heading, first, second, minutes):
    result = read(f"{heading},Switch,Operation | {first},sw_a3,Open | {second},tie,Close")
    assert result.holds
    assert tuple(minute for minute, *_ in timed(result)) == minutes


@pytest.mark.parametrize(("first", "second"), [("154", "201"), ("13.55", "14.05")])
def test_what_could_be_minutes_or_the_clock_is_refused(read, first, second):
    with pytest.raises(
        cosim.InputError, match=r"line 2: time: .* could be minutes or a time of day"
    ):
        read(f"Time,Switch,Operation | {first},sw_a3,Open | {second},tie,Close")


def test_a_listed_trip_is_minute_0_on_the_clock(read):
    rows = "14:00,breaker_a,Open | 14:05,sw_a3,Open | 14:20,tie,Close"
    assert timed(read(f"Time,Switch,Operation | {rows}")) == [
        (5, "open", "sw_a3"),
        (20, "close", "tie"),
    ]


@pytest.mark.parametrize(
    "text",
    [
        "No.;Equipment ID;O/C | 1.;SW_A3;O | 2.;TIE;C",
        "#,Name,Apparatus,Instruction | Step 1,A,sw_a3,Open and tag | Step 2,A,tie,Unlock & close",
        "Seq,Device,Operation | 10,tie,Close | 9,sw_a3,Open",
        "Step,Device,Operation,Duration (min) | 1a,sw_a3,Open,9 | 1b,tie,Close,5",
        "Step,Device,Device No,To position | 1,Isolator,sw_a3,OFF | 2,Tie switch,tie,ON",
        "Step,Instruction | 1,Open SW_A3 | 2,Check open SW_A3 | 3,Close TIE",
        "Order 17,, | Operation,Name | Step,Device,Operation | Isolate,, | 1,sw_a3,Open | "
        "Step,Device,Operation | 2,tie,Close | Prepared by:,night shift,21 Dec | Page 1 of 1,,",
    ],
)
def test_layouts(read, text):
    result = read(text)
    assert timed(result) == [(1, "open", "sw_a3"), (2, "close", "tie")]
    assert " as the action" in result.warnings[0]


def test_it_says_how_it_read_the_columns_and_what_it_skipped(read):
    result = read("Order 17 | Step,Device,Operation | 1,sw_a3,Open | 2,ES1,Apply earths | End,,")
    assert result.reading.columns == {"step": "Step", "element": "Device", "action": "Operation"}
    assert sorted(row.partition(",")[0] for row in result.reading.skipped) == [
        "line 1",
        "line 4",
        "line 5",
    ]
    assert all(row in result.warnings[1] for row in result.reading.skipped)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1,14:20,sw_a3,Open | 2,14:05,tie,Close", "line 3: step 2 has the time"),
        ("2,14:05,sw_a3,Open | 1,14:20,tie,Close", "line 2: step 2 has the time"),
        ("1,,sw_a3,Open | 2,,tie,Close | 1,,sw_a4,Open", "is used twice"),
        ("1,,sw_a3,Opne", "should be open, close or tap"),
        ("1,,sw_a3,Open then close", "should be open, close or tap"),
        (",,sw_a3,", "should be open, close or tap"),
        (",,sw_a33,Open", "no element"),
        ("1,14:05,sw_a3,Open | 2,25:61,tie,Close", "line 3: time:"),
    ],
)
def test_a_slip_is_refused_and_not_skipped(read, rows, message):
    with pytest.raises(cosim.InputError, match=message):
        read(f"Step,Time,Device,Operation | {rows}")


def test_a_row_marked_trip_that_is_not_the_trip_is_a_violation(read):
    result = read("Device,Operation,Purpose | sw_a3,Open,Trip | tie,Close,")
    assert [violation.kind for violation in result.violations] == ["not_the_trip"]


def test_a_check_that_would_fail_is_named(read):
    warnings = read("Device,Operation | sw_a3,Check open").warnings
    assert any("Line.sw_a3 is closed by then" in warning for warning in warnings)


@pytest.mark.parametrize(
    ("text", "action"),
    [
        ("Open, lock and tag", "open"),
        ("Switch off", "open"),
        ("Remove tag and close", "close"),
        ("Check open and close", "close"),
        ("Confirm closed", "other"),
        ("Close earth switch", "other"),
        ("Rack out", "other"),
        ("Do not close", None),
    ],
)
def test_actions(text, action):
    assert action_of(text) == action


def test_step_numbers_sort_as_people_mean_them():
    written = ["01", "2nd", "iii", "#4", "Step 5", "5a", "6.2", "6.10", "(7)", "S-8", "10.0"]
    assert sorted(sorted(written), key=step_number) == written


def test_a_workbook(study, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Cover sheet"])
    sheet = book.create_sheet("Order")
    for row in (
        ["Switching order 17"],
        ["Step", "Time", "Device", "Operation"],
        [1, dt.time(23, 55), "sw_a3", "Check closed"],
        [2, dt.time(23, 58), None, "Open"],
        [3, dt.time(23, 59), "sw_a4", "Open"],
        [4, dt.time(0, 8), "tie", "Close"],
    ):
        sheet.append(row)
    sheet.merge_cells("C3:C4")
    sheet["D5"].font = Font(strike=True)
    book.save(path := tmp_path / "order.xlsx")
    scenario = study(two_feeders(), **FAULT)
    result = cosim.validate(scenario, path)
    assert timed(result) == [(1, "open", "sw_a3"), (11, "close", "tie")]
    assert "struck out" in result.warnings[1]
    sheet["B6"] = "=B4+0.01"
    book.save(path)
    with pytest.raises(cosim.InputError, match="row 6: time"):
        cosim.validate(scenario, path)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(cosim.InputError, match="not a workbook"):
        cosim.validate(scenario, path)


@pytest.mark.parametrize(
    ("text", "action"),
    [
        ("Unlock. Close.", "close"),
        ("Unlock\nClose", "close"),
        ("Close (remote)", "close"),
        ("Close switch No. 4", "close"),
        ("Close normally open point", "close"),
        ("Switch off supply", "open"),
        ("Open and apply Do Not Operate tag", "open"),
        ("Disable auto-reclose", "other"),
        ("Notify control that it is open", "other"),
        *(
            (text, None)
            for text in (
                "Unlock - close",
                "Unlock close",
                "Unlock to close",
                "Unlock. Cerrar.",
                "Remove tag: energise",
                "Test close",
                "Wait 5 minutes before closing",
                "Remove fuses",
                "Install",
                "On instruction",
                "Open (not required)",
                "Open if needed",
                "Open -> close",
                "O\u0336p\u0336e\u0336n\u0336",
            )
        ),
    ],
)
def test_an_action_is_understood_whole_or_not_at_all(text, action):
    assert action_of(text) == action


HEADER = "Step,Device,Operation,Normal state,Remarks"
SOUND = "1,sw_a3,Open,Closed, | 2,tie,Close,Open,"


@pytest.mark.parametrize(
    "row",
    [
        "3,,,,Close BREAKER_A",
        "3,,,,Leistungsschalter einschalten",
        ",,,,Close the breaker",
        ",,,,Energise the feeder",
        ",,,,BREAKER-A schliessen",
        "Then close breaker_a,,,,",
        "3a,,,,,breaker_a back in",
        "3,breaker_a,Unlock,,Close",
        "3,breaker_a,Unlock,,then re-energise",
        "3,breaker_a,Ensure closed,,",
        "3,sw_a4,Lock open,,",
        "3,sw_a4,Open,,Close the switch",
        "3,sw_a4,Open,,Afterwards: close breaker_a",
        "3,sw_a4,Open,,and open breaker_b",
        "3,sw_a4,Open,,Energise breaker_a",
        "3,sw_a4,Open breaker_b,,",
        "3,sw_a4,Open,,CANCELLED by control",
    ],
)
def test_a_row_that_may_switch_is_never_skipped(read, row):
    with pytest.raises(cosim.InputError, match="line 4: "):
        read(f"{HEADER} | {SOUND} | {row}")


@pytest.mark.parametrize(
    "row",
    [
        "3,,,,",
        "3,,,,Wait 5 minutes",
        "3,Earths,Apply,,",
        "Part B: restoration,,,,",
        "Restore supply,,,,",
        ",,,,Note that breaker_a tripped at 14:00",
        "3,tie,Check closed,Open,close to the school",
        "3,sw_a3,Lock open,Closed,Keep the key",
        "# not this time,breaker_a,Close,,",
    ],
)
def test_a_row_that_switches_nothing_is_skipped(read, row):
    result = read(f"Job: open sw_a3 and close the tie | {HEADER} | {SOUND} | {row}")
    assert timed(result) == [(1, "open", "sw_a3"), (2, "close", "tie")]


def test_a_step_above_the_header_is_refused(read):
    with pytest.raises(cosim.InputError, match=r"line 1: .* above the header"):
        read(f"0,breaker_a,Close | {HEADER} | {SOUND}")


@pytest.fixture
def edited(study, tmp_path):
    """Validates a workbook of three steps, after a change to its sheet."""

    def validate(change):
        book = openpyxl.Workbook()
        for row in f"{HEADER} | {SOUND} | 3,sw_a4,Open,Closed,Open it".split(" | "):
            book.active.append([cell or None for cell in row.split(",")])
        change(book.active)
        book.save(tmp_path / "order.xlsx")
        return cosim.validate(study(two_feeders(), **FAULT), tmp_path / "order.xlsx")

    return validate


def corrected(place, struck, standing=""):
    def change(sheet):
        sheet[place] = CellRichText(TextBlock(InlineFont(strike=True), struck), standing or " ")

    return change


def test_struck_out_words_do_not_count(edited):
    assert len(timed(edited(corrected("C4", "Open")))) == 2
    assert timed(edited(corrected("B4", "sw_a4", " breaker_b")))[2] == (3, "open", "breaker_b")
    with pytest.raises(cosim.InputError, match='row 4: the step is "Close sw_a4", but "Open it"'):
        edited(corrected("C4", "Open", " Close"))
    with pytest.raises(cosim.InputError, match="row 4: this step is only partly struck out"):
        edited(corrected("A4", "3"))


@pytest.mark.parametrize("hiding", [{"hidden": True}, {"height": 0.1}])
def test_a_hidden_step_is_refused(edited, hiding):
    with pytest.raises(cosim.InputError, match="row 2: this step is hidden"):
        edited(lambda sheet: [setattr(sheet.row_dimensions[2], *each) for each in hiding.items()])


def test_a_step_far_from_the_others_is_seen(edited):
    with pytest.raises(cosim.InputError, match="row 1048576: "):
        edited(lambda sheet: sheet.cell(1048576, 16384, "Close breaker_a"))


@pytest.mark.parametrize(
    ("text", "action"),
    [
        *(
            (text, "open")
            for text in (
                "Open ABS",
                "Open circuit breaker via SCADA",
                "Open to isolate the faulted section",
                "Open switch at Mill Road",
                "Tripped to lockout",
                "Switch the breaker off",
                "Turn off reclosing and open",
            )
        ),
        *(
            (text, "other")
            for text in (
                "Turn off reclosing",
                "Switch auto-reclose on",
                "Reclosing off",
                "Place in one shot",
                "Put recloser on non-auto",
                "Set to local",
                "Return to remote control",
                "Apply hot line tag",
                "Block ground trip",
                "Take SEF out of service",
                "Test for dead",
                "Remove red tag from switch",
            )
        ),
        *(
            (text, None)
            for text in (
                "Open bypass",
                "Close halfway",
                "Close at 14:05",
                "Close after 10 minutes",
                "Close?",
                "Switch on remote",
                "Switch off breaker on local",
                "Place in service",
                "Remove from service",
                "Turn off the heating",
            )
        ),
    ],
)
def test_the_grammar_accounts_for_every_word(text, action):
    assert action_of(text) == action


@pytest.mark.parametrize(
    "text",
    [
        "Device,Operation | ABS sw_a3,Open | tie switch,Close",
        "Device,Operation | sw_a3 (isolator),Open | RMU No. tie,Close",
        "Device,Operation,Phases | sw_a3,Open,ABC | tie,Close 3-phase,3",
        "Device,Operation | Reclosing,Turn off | Earth switch sw_a3,Open | sw_a3,Open | tie,Close",
        "Device,Operation | breaker_b,Set to auto | sw_a3,Open | tie,Close",
        "Step,Device,Operation | 1,sw_a3,Open and tag | a,sw_a3,Open | b,sw_a3,Tag | 2,tie,Close",
        "Step,Device,Operation | 1,sw_a3,Check closed | i,sw_a3,Open | ii,tie,Close",
        "Device,Operation,Remarks | sw_a3,Open,Fault on phase A | tie,Close,Reclosing off first",
        "Device,Operation,Feeder,WO,Note: mood | sw_a3,Open,North,W-17,calm | tie,Close,,W-18,",
        "Device,Operation,Status | sw_a3,Open,Closed | tie,Close,Open",
    ],
)
def test_the_trades_usual_words(read, text):
    assert timed(read(text)) == [(1, "open", "sw_a3"), (2, "close", "tie")]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Device,Operation,Phase | sw_a3,Open,B", "not every phase"),
        ("Device,Operation,Poles | sw_a3,Open,1", "not every phase"),
        ("Device,Operation | sw_a3,Open phase A", "not every phase"),
        ("Device,Operation | sw_a3 red phase,Open", "not every phase"),
        ("Device,Operation,Remarks | sw_a3,Open,A and B phases only", "not every phase"),
        ("Device,Operation,Result | sw_a3,Open,Failed", "marked as failed"),
        ("Device,Operation,Result | sw_a3,Open,Halfway", "Write Done, Pending or Failed"),
        ("Device,Operation,Remarks | sw_a3,Open,Did not operate", "seems to say that this step"),
        ("Device,Operation,Ergebnis | sw_a3,Open,Fehler", 'head the column "Note: Ergebnis"'),
        ("Device,Operation,Valid | sw_a3,Open,0", 'head the column "Note: Valid"'),
        ("Device,Operation,Uhr | sw_a3,Open,14:05", "seems to hold times"),
        ("Device,Operation | Capacitor sw_a3,Open", "no element"),
        ("Minute;Device;Operation | 1;sw_a3;Open | 1.200;tie;Close", "could be two numbers"),
        ('Minute,Device,Operation | 1,sw_a3,Open | "1,200",tie,Close', "could be two numbers"),
    ],
)
def test_what_would_change_a_step_is_never_passed_over(read, text, message):
    with pytest.raises(cosim.InputError, match=message):
        read(text)


def test_three_decimals_are_decimals_where_the_column_shows_it(read):
    for rows in ("1,5;sw_a3;Open | 2,750;tie;Close", "1.5;sw_a3;Open | 2.750;tie;Close"):
        assert [step[0] for step in timed(read(f"Minute;Device;Operation | {rows}"))] == [1.5, 2.75]


@pytest.mark.parametrize(
    ("rows", "holds"),
    [
        ("backup,Apply earths", False),
        ("sw_a3,Open | sw_a3,Close earth switch | tie,Close", True),
        ("sw_a3,Open | sw_a4,Apply earths | tie,Close", False),
        ("sw_a3,Open | sw_a4,Earth | sw_a4,Remove earths | tie,Close", True),
    ],
)
def test_no_place_is_live_while_it_is_earthed(read, rows, holds):
    found = [each.kind for each in read(f"Device,Operation | {rows}").violations]
    assert found == ([] if holds else ["earthed"])


@pytest.fixture
def logged(study, tmp_path):
    def plan(text, **keys):
        (tmp_path / "log.csv").write_text(text.replace(" | ", "\n"), "utf-8")
        return cosim.plan(study(two_feeders(), **FAULT, **keys), done=tmp_path / "log.csv")

    return plan


@pytest.mark.parametrize(
    "text",
    [
        "Device,Operation,Status | sw_a3,Open,Completed | tie,Close,Failed",
        "Device,Operation,Outcome,Done at | sw_a3,Open,OK,1 | tie,Close,Unsuccessful,2",
        "Device,Operation,Status | sw_a3,Open,Done | tie,Close,Instructed",
        "Device,Operation,Date completed | sw_a3,Open,2026-03-04 | tie,Close,",
        "Device,Action,Completed Date,Completed Time | sw_a3,Open,2026-03-04,14:05 | tie,Close,,",
    ],
)
def test_only_what_was_carried_out_is_done(logged, text):
    steps = [(step.element, step.done) for step in logged(text).steps[1:]]
    assert steps == [("Line.sw_a3", True), ("Line.tie", False)]


@pytest.mark.parametrize(
    ("text", "keys", "minutes"),
    [
        ("Device,Operation,Done at | breaker_a,Trip,14:00 | sw_a3,Open,14:10", {}, 11),
        ("Time,Device,Operation | 14:00,breaker_a,Trip | 14:10,sw_a3,Open", {}, 11),
        (
            "Time,Device,Operation | 14:00,breaker_a,Trip | 14:10,sw_a3,Open",
            {"outage_minutes": 5},
            16,
        ),
        ("Device,Operation,Done at | sw_a3,Open,10", {}, 71),
    ],
)
def test_an_outage_dates_from_the_trip_where_the_log_has_its_time(
    logged, tmp_path, text, keys, minutes
):
    plan = logged(text, **keys)
    assert set(plan.restoration().minutes_off) == {minutes}
    plan.save(tmp_path / "out")
    for name in ("order.xlsx", "plan.csv", "plan.json"):
        again = cosim.validate(tmp_path / "study.toml", tmp_path / "out" / name)
        assert set(again.restoration().minutes_off) == {minutes}


def test_a_time_just_before_the_last_is_a_slip_and_not_the_next_day(logged):
    with pytest.raises(cosim.InputError, match=r"line 4: its time, minute 9, is before"):
        logged(
            "Device,Operation,Done at | breaker_a,Trip,14:00 | sw_a3,Open,14:10 | tie,Close,14:09"
        )


def test_a_decimal_comma_does_not_make_a_point_decimal(read):
    with pytest.raises(cosim.InputError, match="could be two numbers"):
        read("Minute;Device;Operation | 1,5;sw_a3;Open | 1.200;tie;Close")
