"""Writes the folder of one plan."""

from pathlib import Path

from cosim.assessment.record import Record
from cosim.files import require_parquet, writing_into
from cosim.report import charts, tables
from cosim.report.diagram import Diagram
from cosim.report.page import plan_page
from cosim.report.summary import Summary, to_json


def write_folder(
    folder: Path,
    record: Record,
    summary: Summary,
    series: tables.Series,
    parquet: bool,
    figures: str | None,
) -> None:
    record.outage.scenario.check_output(folder)
    if parquet:
        require_parquet()
    with writing_into(folder) as scratch:
        (scratch / "plan.json").write_text(to_json(summary), "utf-8")
        tables.write_csv(tables.order(record), scratch / "plan.csv")
        for make in (series.voltages, series.loadings, series.sources):
            tables.write_csv(table := make(), scratch / f"{make.__name__}.csv")
            if parquet:
                table.to_parquet(scratch / f"{make.__name__}.parquet", index=False)
        (scratch / "replay.dss").write_text(replay_script(record), "utf-8")
        diagram = Diagram(record)
        drawn = charts.time_charts(diagram)
        (scratch / "report.html").write_text(plan_page(record, summary, diagram, drawn), "utf-8")
        if figures:
            for name, figure in (drawn | {"one_line": charts.one_line(diagram)}).items():
                charts.save(figure, scratch / f"{name}.{figures}")


def replay_script(record: Record) -> str:
    """The very commands that the verification sent to the engine."""
    scenario = record.outage.scenario
    lines = [
        "! Walks through the plan in plain OpenDSS. To see a state, add a line such as",
        '! "Export Voltages" after the Solve that follows its comment.',
        f'Redirect "{scenario.network}"',
        *scenario.commands,
        *record.script,
    ]
    return "\n".join(lines) + "\n"
