"""The files of a plan that are laid out for people: the sheet, the report and the figures."""

import io
from collections.abc import Sequence

from matplotlib.figure import Figure

from cosim.report import charts
from cosim.report.diagram import Diagram
from cosim.report.job_charts import job_charts
from cosim.report.page import compile_templates, plan_page
from cosim.report.readings import PlanReadings
from cosim.report.relay_charts import relay_charts
from cosim.report.sheet import Sheet
from cosim.report.summary import Alternative, Summary, side_by_side
from cosim.report.voltage_charts import voltage_charts_of_a_plan
from cosim.report.workbook import write_workbook


def warm_up() -> None:
    """Matplotlib reads its fonts at the first figure, and Jinja compiles a page at first use."""
    with charts.styled():
        charts.as_svg(charts.figure_of(charts.new_axes("minute", "kW")))
    compile_templates("plan.html", "base.html", "diagram.html", "map.html", "steps.html")


def documents_of(
    readings: PlanReadings,
    summary: Summary,
    alternatives: Sequence[Alternative],
    start: str | None,
    figures: str | None,
) -> dict[str, bytes]:
    """The contents of each, by the name of its file."""
    diagram = Diagram(Sheet(readings.record, start))
    drawn = _charts(diagram, readings)
    if alternatives:
        drawn["alternatives"] = charts.load_against_operations(side_by_side(summary))
    page = plan_page(diagram.sheet, summary, diagram, drawn, [own for _, own in alternatives])
    files = {"order.xlsx": _workbook(diagram.sheet, summary), "report.html": page.encode()}
    if figures:
        for name, figure in (drawn | {"one_line": charts.one_line(diagram)}).items():
            files[f"{name}.{figures}"] = charts.as_a_file(figure, figures)
    for number, (record, own) in enumerate(alternatives, start=1):
        other = Diagram(Sheet(record, start, number))
        page = plan_page(other.sheet, own, other, _charts(other, PlanReadings(record)), ())
        files[f"alternatives/{number}.html"] = page.encode()
        files[f"alternatives/{number}.xlsx"] = _workbook(other.sheet, own)
    return files


def _charts(diagram: Diagram, readings: PlanReadings) -> dict[str, Figure]:
    drawn = charts.time_charts(diagram) | job_charts(diagram)
    return drawn | voltage_charts_of_a_plan(diagram, readings) | relay_charts(readings.record)


def _workbook(sheet: Sheet, summary: Summary) -> bytes:
    write_workbook(sheet, summary, workbook := io.BytesIO())
    return workbook.getvalue()
