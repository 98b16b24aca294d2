"""What the terminal and the page say of a season. They read its summary."""

from collections.abc import Iterator, Mapping
from typing import Any

from cosim.base.names import counted, listing

Summary = Mapping[str, Any]
HEADINGS = "figure", ">mean", ">95 % interval", ">95th percentile"
_FIGURES = {"faults": "faults", "customer_minutes": "customer minutes"}
_FIGURES["unserved_kwh"] = "kWh unserved"
_ORDINALS = dict(enumerate(("A second", "A third", "A fourth", "A fifth", "A sixth"), start=2))


def answers(season: Summary) -> Iterator[str]:
    """The differences first, since they are what a study with --vary asks."""
    studies = {study["study"]: study for study in season["studies"]}
    for row in season["differences"]:
        if row["figure"] == "customer_minutes":
            yield _difference(row, studies[row["against"]], studies[row["study"]], season)
    yield _how_bad(season)
    if costliest := [row for row in season["costliest"][:3] if row["customer_minutes"]]:
        shares = (f"{row['element']} ({row['share_percent']:.0f} %)" for row in costliest)
        yield f"Most customer minutes come from damage to {listing(shares)}."
    for study in (study for study in studies.values() if study["failed"]):
        yield (
            f"No plan is verified for {study['failed']:,} of {counted(study['count'], 'storm')}: "
            f"{listing(study['failed_cases'])}. The costs leave those out, and may be too low."
        )


def label(study: Summary, season: Summary) -> str:
    """Its varied keys, unless only its file tells it from another study."""
    keys = ", ".join(f"{key} = {value}" for key, value in study["varied"].items())
    twins = sum(other["varied"] == study["varied"] for other in season["studies"])
    return keys if keys and twins == 1 else study["study"]


def figure_rows(study: Summary) -> Iterator[tuple[str, ...]]:
    for key, words in _FIGURES.items():
        own = study[key]
        yield words, _number(own["mean"]), _interval(own), _number(own["p95"])


def _how_bad(season: Summary) -> str:
    minutes, count = season["customer_minutes"], counted(season["count"], "storm")
    lead = f"With {label(season, season)}, a" if season["differences"] else "A"
    if season["undamaged"] == season["count"]:
        return f"Nothing is damaged in {count}."
    if minutes["mean"] is None:
        return f"Nothing is known of the cost of {count}."
    interval = f" ({_interval(minutes)})" * (minutes["low"] is not None)
    return (
        f"{lead} storm costs {_number(minutes['mean'])} customer minutes on average{interval}, "
        f"and one in twenty costs {_number(minutes['p95'])} or more. "
        f"Of {count}, {season['undamaged'] or 'none'} did no damage."
    )


def _difference(row: Summary, before: Summary, after: Summary, season: Summary) -> str:
    change = f"Against {label(before, season)}, {label(after, season)}"
    crews = after["varied"].get("repair.crews")
    if len(after["varied"]) == 1 and crews in _ORDINALS:
        is_one_more = label(before, season) == f"repair.crews = {crews - 1}"
        change = f"{_ORDINALS[crews]} crew" if is_one_more else change
    if (saved := row["saved_percent"]) is None or row["low"] is None:
        return f"{change} cannot be judged: too few storms cost anything."
    low, high = row["low"], row["high"]
    if low > 0:
        shares = _share(saved), _share(low), _share(high)
        return "{} saves {} % of the customer minutes ({} to {} %).".format(change, *shares)
    if high < 0:
        shares = _share(-saved), _share(-high), _share(-low)
        return "{} adds {} % to the customer minutes ({} to {} %).".format(change, *shares)
    interval = f"from {_share(-low)} % more to {_share(high)} % fewer" if low < high else "none"
    return f"{change} makes no clear difference to the customer minutes ({interval})."


def _share(per_cent: float) -> str:
    return f"{abs(per_cent):.{0 if per_cent >= 3 else 1}f}"


def _interval(figures: Summary) -> str:
    ends = figures["low"], figures["high"]
    return "" if None in ends else " to ".join(map(_number, ends))


def _number(value: float | None) -> str:
    return "" if value is None else f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
