"""Writes the folder of one plan."""

import json
from collections.abc import Collection, Sequence
from pathlib import Path

from pandas import DataFrame

from cosim.assessment.record import Record
from cosim.base.files import require_parquet
from cosim.base.output import PLAN_FILES, check_folder, replacing_results
from cosim.report import charts, tables
from cosim.report.diagram import Diagram
from cosim.report.geojson import as_geojson
from cosim.report.job_charts import job_charts
from cosim.report.page import plan_page
from cosim.report.readings import TABLES, PlanReadings
from cosim.report.sheet import Sheet
from cosim.report.signing import NEAR_MISS_FILE, near_miss_plan
from cosim.report.summary import Summary, side_by_side, to_json
from cosim.report.voltage_charts import voltage_charts_of_a_plan
from cosim.report.workbook import write_workbook


def write_folder(
    folder: Path,
    record: Record,
    summary: Summary,
    order: DataFrame,
    readings: PlanReadings,
    parquet: bool,
    figures: str | None,
    start: str | None = None,
    alternatives: Sequence[Summary] = (),
    keep: Collection[str] = (),
) -> None:
    check_folder(folder, PLAN_FILES, record.model.files.paths)
    if parquet:
        require_parquet()
    sheet = Sheet(record, start)
    with replacing_results(folder, keep) as scratch:
        (scratch / "plan.json").write_text(to_json(summary), "utf-8")
        for listed, other in zip(summary.get("alternatives", ()), alternatives, strict=False):
            (scratch / listed["file"]).parent.mkdir(exist_ok=True)
            (scratch / listed["file"]).write_text(to_json(other), "utf-8")
        if record.near_miss:
            (scratch / NEAR_MISS_FILE).write_text(to_json(near_miss_plan(record, summary)), "utf-8")
        write_workbook(sheet, summary, scratch / "order.xlsx")
        tables.write_csv(order, scratch / "plan.csv")
        tables.write_csv(tables.restoration(record), scratch / "restoration.csv")
        if "jobs" in summary:
            tables.write_csv(tables.crews(record), scratch / "crews.csv")
        for name in TABLES:
            tables.write_csv(table := readings.table(name), scratch / f"{name}.csv")
            if parquet:
                table.to_parquet(scratch / f"{name}.parquet", index=False)
        if features := as_geojson(record):
            (scratch / "network.geojson").write_text(json.dumps(features), "utf-8")
        (scratch / "replay.dss").write_text(replay_script(record), "utf-8")
        diagram = Diagram(sheet)
        drawn = charts.time_charts(diagram) | job_charts(diagram)
        drawn |= voltage_charts_of_a_plan(diagram, readings)
        if alternatives:
            drawn["alternatives"] = charts.load_against_operations(side_by_side(summary))
        page = plan_page(sheet, summary, diagram, drawn, alternatives)
        (scratch / "report.html").write_text(page, "utf-8")
        if figures:
            for name, figure in (drawn | {"one_line": charts.one_line(diagram)}).items():
                charts.save(figure, scratch / f"{name}.{figures}")


def replay_script(record: Record) -> str:
    """The very commands that the verification sent to the engine."""
    heading = (
        "! The model as cosim read it, and then the plan, for plain OpenDSS. The plan starts at",
        '! "minute 0". To see a state, add a line such as "Export Voltages" after its Solve.',
    )
    return record.model.files.with_own_paths("\n".join([*heading, *record.script, ""]))
