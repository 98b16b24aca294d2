"""report.html: one file that works offline."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from cosim import __version__
from cosim.report import charts, summary
from cosim.report.crew_lists import crew_lists
from cosim.report.diagram import Diagram, Scene
from cosim.report.geojson import coordinates_note
from cosim.report.job_charts import crew_days_for_a_phone
from cosim.report.key_figures import key_sentences
from cosim.report.layout import WIDTH, Point
from cosim.report.load_times import supply_of_loads
from cosim.report.sheet import Sheet
from cosim.report.signing import ISOLATION, near_miss_plan
from cosim.report.suspects import SUSPECT_HEADINGS, suspect_rows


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


def compile_templates(*names: str) -> None:
    for name in names:
        _templates().get_template(name)


def render(template: str, **context: Any) -> str:
    return _templates().get_template(template).render(context)


def _path(lines: list[list[Point]]) -> str:
    return "".join("M" + "L".join(f"{x:g} {y:g}" for x, y in line) for line in lines)


def _as_changes(scenes: Sequence[Scene]) -> Iterator[dict[str, Any]]:
    """Each scene has only the zones and switches that differ from the one before, to save room."""
    colours, opened = dict[int, int](), set[str]()
    for scene in scenes:
        changed = {zone: c for zone, c in enumerate(scene.colours) if colours.get(zone) != c}
        yield asdict(scene) | {"colours": changed, "open": sorted(opened ^ set(scene.open))}
        colours, opened = colours | changed, set(scene.open)


def plan_page(
    sheet: Sheet,
    figures: summary.Summary,
    diagram: Diagram,
    drawn: dict[str, Figure],
    alternatives: Sequence[summary.Summary],
) -> str:
    heading, subject, *verdict = summary.headline(sheet, figures)
    return render(
        "plan.html",
        title=sheet.record.problem.scenario.file.stem,
        heading=heading,
        subject=subject,
        verdict=verdict,
        mood=summary.mood(figures),
        figures=figures,
        key_figures=list(key_sentences(figures, sheet.when)),
        remarks=list(summary.remarks(figures, sheet.when)),
        reasons=[] if figures["violations"] else summary.why_not_more(figures, in_full=True),
        crews=crew_lists(sheet),
        crew_days_for_a_phone=crew_days_for_a_phone(diagram),
        supply=supply_of_loads(sheet),
        coordinates_note=coordinates_note(sheet.network),
        isolation_titles=ISOLATION,
        suspect_headings=SUSPECT_HEADINGS,
        suspects=list(suspect_rows(figures)) if diagram.suspects() else [],
        compared=summary.COMPARED,
        comparison=list(summary.compared(figures)),
        alternatives=alternatives,
        near_miss=sheet.record.near_miss and near_miss_plan(sheet.record, figures),
        charts=drawn,
        **diagram_context(diagram),
    )


def diagram_context(diagram: Diagram) -> dict[str, Any]:
    """What diagram.html needs."""
    return {
        "sheet": diagram.sheet,
        "diagram": diagram,
        "layout": diagram.layout,
        "network": diagram.network,
        "data": {
            "palette": diagram.palette,
            "scenes": list(_as_changes(diagram.scenes())),
            "outage": diagram.outage_view(),
            "places": diagram.places(),
        },
    }
