"""The files of a plan that are laid out for people: the sheet, the report and the figures."""

import io
from collections.abc import Sequence

from cosim.report import charts
from cosim.report.diagram import Diagram
from cosim.report.job_charts import job_charts
from cosim.report.page import compile_templates, plan_page
from cosim.report.readings import PlanReadings
from cosim.report.relay_charts import relay_charts
from cosim.report.sheet import Sheet
from cosim.report.summary import Summary, side_by_side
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
    alternatives: Sequence[Summary],
    start: str | None,
    figures: str | None,
) -> dict[str, bytes]:
    """The contents of each, by the name of its file."""
    diagram = Diagram(sheet := Sheet(readings.record, start))
    drawn = charts.time_charts(diagram) | job_charts(diagram)
    drawn |= voltage_charts_of_a_plan(diagram, readings)
    drawn |= relay_charts(readings.record)
    if alternatives:
        drawn["alternatives"] = charts.load_against_operations(side_by_side(summary))
    write_workbook(sheet, summary, workbook := io.BytesIO())
    page = plan_page(sheet, summary, diagram, drawn, alternatives)
    files = {"order.xlsx": workbook.getvalue(), "report.html": page.encode()}
    if figures:
        for name, figure in (drawn | {"one_line": charts.one_line(diagram)}).items():
            files[f"{name}.{figures}"] = charts.as_a_file(figure, figures)
    return files
