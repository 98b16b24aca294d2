"""Where a plan's cold load came from, for plan.json and in one line."""

from collections.abc import Mapping
from typing import Any

from cosim.base.names import counted, listing
from cosim.cold_load.sources import Source
from cosim.network.demand import Demand


def cold_load_figures(demand: Demand) -> dict[str, Any]:
    general, *of_groups = sources = demand.sources
    loads = ["the other loads", *(listing(g.loads) for g in demand.scenario.cold_load.group)]
    used = [n for n in (*range(1, len(sources)), 0) if demand.curves.shares[n].any()]
    parts = [f"for {loads[n]}, {_in_words(sources[n])}" for n in used]
    return {
        "source": general.kind,
        "group_sources": [source.kind for source in of_groups],
        "peak": round(demand.highest_peak, 3),
        "sentence": f"{'; '.join(parts) if of_groups and parts else _in_words(general)}.",
    }


def _in_words(source: Source) -> str:
    peak = source.curve.peak
    return f"{f'up to {peak:.2f} times normal' if peak > 1 else 'none'}, {source.origin}"


def how_long_it_may_be_off(feeder: Mapping[str, Any]) -> str:
    """A sentence on one row of `pickup`'s feeders."""
    name, minutes, why = feeder["feeder"], feeder["longest_minutes_off"], feeder["why"]
    if not why:
        return f"{name} comes back in one go, even after {minutes / 60:g} hours off."
    if minutes is None:
        return f"{name} cannot come back in one go, however short the outage: {why}."
    longest = counted(minutes, "minute")
    return f"{name} may stay off for {longest}. After longer, one go fails: {why}."


PICKUP_HEADINGS = (
    *("feeder", ">minutes off", "comes back", ">operations", ">last at minute", ">peak A"),
    *(">left off, kW", "limited by"),
)


def pickup_cells(row: Mapping[str, Any]) -> list[str]:
    how = "in one go" if row["in_one_go"] else f"in {counted(row['parts'], 'part')}"
    how = how if row["parts"] or row["in_one_go"] else "no way was found"
    how += f", through {row['ties']}" * bool(row["ties"])
    how += ", not verified" * (not row["verified"]) + ", by the time limit" * row["time_limited"]
    amps, kw = f"{row['peak_amps']:,.0f}", f"{row['unrestored_kw']:,.0f}"
    minutes_off, last = f"{row['minutes_off']:g}", f"{row['minutes']:g}"
    return [
        row["feeder"],
        minutes_off,
        how,
        str(row["operations"]),
        last,
        amps,
        kw,
        row["limited_by"],
    ]
