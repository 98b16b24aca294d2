"""report.html: one file that works offline."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from cosim import __version__
from cosim.report import charts, summary
from cosim.report.diagram import Diagram
from cosim.report.layout import WIDTH, Point
from cosim.report.sheet import Sheet
from cosim.report.signing import near_miss_plan

_MOST_SCENES = 150


@cache
def _templates() -> Environment:
    loader = PackageLoader("cosim.report")
    environment = Environment(
        loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    environment.filters |= {"path": _path, "svg": charts.as_svg}
    environment.filters["capitalize_first"] = lambda text: text[:1].upper() + text[1:]
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    environment.globals |= {"version": __version__, "width": WIDTH}
    return environment


def render(template: str, **context: Any) -> str:
    return _templates().get_template(template).render(context)


def _path(lines: list[list[Point]]) -> str:
    return "".join("M" + "L".join(f"{x:g} {y:g}" for x, y in line) for line in lines)


def plan_page(
    sheet: Sheet,
    figures: summary.Summary,
    diagram: Diagram,
    drawn: dict[str, Figure],
    alternatives: Sequence[summary.Summary],
) -> str:
    scenes = diagram.scenes()
    skip = -(-len(scenes) // _MOST_SCENES)
    scenes = scenes if skip == 1 else [*scenes[:-1:skip], scenes[-1]]
    heading, subject, *verdict = summary.headline(sheet.record, figures)
    return render(
        "plan.html",
        title=sheet.record.problem.scenario.file.stem,
        heading=heading,
        subject=subject,
        verdict=verdict,
        mood=summary.mood(figures),
        figures=figures,
        remarks=list(summary.remarks(figures)),
        reasons=summary.why_not_more(figures),
        compared=summary.COMPARED,
        comparison=list(summary.compared(figures)),
        alternatives=alternatives,
        near_miss=sheet.record.near_miss and near_miss_plan(sheet.record, figures),
        sheet=sheet,
        diagram=diagram,
        layout=diagram.layout,
        network=diagram.network,
        charts=drawn,
        data={
            "palette": diagram.palette,
            "scenes": [asdict(scene) for scene in scenes],
            "outage": diagram.outage_view(),
            "places": diagram.places(),
        },
    )
