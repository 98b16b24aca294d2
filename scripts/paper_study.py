"""Regenerates results/paper: the study of Zhang et al. (2025) on the four-feeder system.

python scripts/paper_study.py
"""

import math
from pathlib import Path

from matplotlib.figure import Figure

import cosim
from cosim.base.budget import Budget, Mechanism
from cosim.base.clock import Clock
from cosim.interface.results import Result
from cosim.interface.solving import work_for
from cosim.network.outage import find_outage
from cosim.network.problem import pose_problem
from cosim.opendss.judging.search_replay import SearchReplay
from cosim.opendss.reading.loading import read_model
from cosim.planning.planner import find_plans
from cosim.report import charts
from cosim.report.diagram import COLOURS, DARK, Diagram
from cosim.report.sheet import Sheet

OUT = Path(__file__).resolve().parents[1] / "results" / "paper"
# Restored kW and operations, from the paper's text.
PUBLISHED = {
    "paper_1": (2973.50, 7),
    "paper_2": (3985.20, 11),
    "paper_3": (4855.90, 4),
    "paper_1_dg": (3627.56, 11),
    "paper_2_dg": (4366.95, 9),
    "paper_3_dg": (6089.04, 6),
}
# The paper's switching in scenario 1, up to its last tie: it does not list the loads behind that.
PUBLISHED_SWITCHING = (
    *("open sw_d220_254", "close tie_a248_d254", "open sw_b136_245", "open sw_c195_256"),
    *("close tie_b75_c252", "close tie_b236_c256"),
)
TEXT = """\
# The paper's study

Made by `python scripts/paper_study.py`. The paper is Zhang, Wu, Wei and Chen (2025),
doi:10.19781/j.issn.1673-9140.2025.02.016. Every plan in the first table is verified in AC.

| Scenario | Lost kW | Published: kW / ops | No cold load: kW / ops | Peak 2: kW / ops / kWh |
|---|---|---|---|---|
{table}

## Where the assumptions differ

- The published kW come from the paper's stage 1, which knows no cold load. Compare them with the
  column without it.
- The paper's operations leave out the isolating switches; ours count them. Its lost load in
  scenario 3 leaves out the 338.8 kW inside the faulted zones.
- The code behind the paper allows 2000 kW a phase at a feeder's head, without losses. The 6.7 MVA
  transformers here allow about 4 % more in AC, which explains much of any lead.
- As in the paper, every load has a switch and the conductors' ratings are ignored.
- No source gives the switching times, the cold-load curve, the generators' kvar or the substation
  transformers' impedance. Ours are assumed: see `dss_models/README.md`.

## What the paper could not show

**A plan that is blind to cold load**, replayed at a peak of 2. In scenario 1, the best plan that
never waits keeps {at_once:,.0f} kW and so sheds {at_once_shed:,.0f} kW; the plan that waits sheds
{shed:,.0f} kW. The paper has 1098 and 654 kW.

| Scenario | kW claimed | Holds | Worst violation |
|---|---|---|---|
{blind}

**A plan made without the AC loop**: both MILPs and the timing, on the linear model alone.

| Scenario | kW claimed | Holds | Worst violation |
|---|---|---|---|
{linear}

**The paper's own switching in scenario 1, against the conductors' ratings**, without cold load and
before its last tie closes: {published}.

## Figures of scenario 1

![Load on each feeder](feeder_load.svg)
![The network at the end](one_line.svg)
![Node voltages at each step](node_voltages.svg)
![Customers off](customers_off.svg)
![Restored load, with and without regard to cold load](restored_load.svg)
"""


class Credulous(SearchReplay):
    """Solves every step, and finds fault with none."""

    def _record(self, violations: list[cosim.Violation]) -> None:
        pass


def example(name: str, **cold_load: float) -> cosim.Scenario:
    overrides = {f"cold_load.{key}": value for key, value in cold_load.items()}
    return cosim.load_scenario(f"example:{name}", overrides=overrides)


def without_the_ac_loop(scenario: cosim.Scenario) -> list[cosim.Step]:
    model = read_model(scenario)
    problem = pose_problem(find_outage(model.network, scenario))
    by_ac = Mechanism.SIMPLE_PLANS, Mechanism.CUTS, Mechanism.RETIMING
    budget = Budget(Clock(math.inf), work_for(problem), without=by_ac)
    with Credulous(model, problem, budget.clock) as replay:
        findings = find_plans(replay, budget)
    return list(findings.best_first()[0].steps)


def worst(result: cosim.Validation) -> str:
    def severity(broken: cosim.Violation) -> float:
        return abs((broken.value or 0) / (broken.limit or 1) - 1)

    return str(max(result.violations, key=severity, default="none"))


def verdict_row(name: str, result: cosim.Validation) -> str:
    holds = "yes" if result.holds else "no"
    return f"| `{name}` | {result.restored_kw:,.0f} | {holds} | {worst(result)} |"


def node_voltages(plan: cosim.Plan) -> Figure:
    table = plan.voltages().query("status == 'ok' and moment == 'after'")
    minutes, volts = zip(*table.groupby("minute").voltage_pu, strict=True)
    axes = charts.new_axes("minute of the step", "voltage of the live nodes (pu)")
    axes.boxplot(volts, whis=(0, 100), medianprops={"color": COLOURS[0]})
    axes.set_xticks(range(1, len(minutes) + 1), [f"{minute:g}" for minute in minutes], size=7)
    for limit in (plan.scenario.limits.v_min, plan.scenario.limits.v_max):
        axes.axhline(limit, color=DARK, ls=":")
    return charts.figure_of(axes)


def restored_load(results: dict[str, Result]) -> Figure:
    axes = charts.new_axes("minute", "restored load (kW)")
    for (label, result), colour, dashes in zip(
        results.items(), COLOURS, ("-", "--", ":"), strict=False
    ):
        order = result.order()
        minutes = [*order.minute, result.scenario.switching.horizon_minutes]
        axes.step(
            minutes,
            [*order.restored_kw, result.restored_kw],
            where="post",
            color=colour,
            ls=dashes,
            label=label,
        )
    charts.legend_below(axes)
    return charts.figure_of(axes)


def main() -> None:
    cold = {name: cosim.plan(example(name)) for name in PUBLISHED}
    warm = {name: cosim.plan(example(name, peak=1)) for name in PUBLISHED}
    assert all(plan.verified for plan in (*cold.values(), *warm.values()))
    table = (
        f"| `{name}` | {cold[name].lost_kw:,.0f} | {kw:,.0f} / {count} "
        f"| {warm[name].restored_kw:,.0f} / {warm[name].operations} "
        f"| {cold[name].restored_kw:,.0f} "
        f"/ {cold[name].operations} / {cold[name].unserved_kwh:,.0f} |"
        for name, (kw, count) in PUBLISHED.items()
    )
    plain, first = list(PUBLISHED)[:3], cold["paper_1"]
    blind = {name: cosim.validate(example(name), warm[name]) for name in plain}
    linear = {
        name: cosim.validate(example(name), without_the_ac_loop(example(name))) for name in plain
    }
    at_once = cosim.plan(example("paper_1", decay_per_minute=0))
    order = [
        dict(zip(("action", "element"), step.split(), strict=True)) for step in PUBLISHED_SWITCHING
    ]
    OUT.mkdir(parents=True, exist_ok=True)
    text = TEXT.format(
        table="\n".join(table),
        at_once=at_once.restored_kw,
        at_once_shed=at_once.lost_kw - at_once.restored_kw,
        shed=first.lost_kw - first.restored_kw,
        blind="\n".join(verdict_row(*pair) for pair in blind.items()),
        linear="\n".join(verdict_row(*pair) for pair in linear.items()),
        published=worst(cosim.validate(example("rated_1", peak=1), order)),
    )
    (OUT / "README.md").write_text(text, "utf-8")
    diagram = Diagram(Sheet(first._record))
    compared = {
        "waits for cold load": first,
        "no waiting": at_once,
        "blind: fails in AC": blind["paper_1"],
    }
    with charts.styled():
        figures = charts.time_charts(diagram) | {"one_line": charts.one_line(diagram)}
        del figures["voltage_range"]
        figures |= {"node_voltages": node_voltages(first), "restored_load": restored_load(compared)}
    for name, figure in figures.items():
        (OUT / f"{name}.svg").write_bytes(charts.as_a_file(figure, "svg"))


if __name__ == "__main__":
    main()
