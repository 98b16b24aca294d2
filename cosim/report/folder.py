"""Writes the folder of one plan."""

import json
from collections.abc import Callable, Collection, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from cosim.assessment.record import Record
from cosim.base.files import require_parquet
from cosim.base.output import PLAN_FILES, check_folder, replacing_results
from cosim.base.second_process import in_the_second_process
from cosim.report import tables
from cosim.report.geojson import as_geojson
from cosim.report.readings import TABLES, PlanReadings
from cosim.report.signing import NEAR_MISS_FILE, near_miss_plan
from cosim.report.summary import Alternative, Summary, to_json

_MOST_NODES_TO_COPY = 20_000  # to the second process. More take longer than it saves


def write_folder(
    folder: Path,
    record: Record,
    summary: Summary,
    order: Callable[[], Any],
    readings: PlanReadings,
    parquet: bool,
    figures: str | None,
    start: str | None = None,
    alternatives: Sequence[Alternative] = (),
    keep: Collection[str] = (),
) -> None:
    check_folder(folder, PLAN_FILES, record.model.files.paths)
    if parquet:
        require_parquet()
    documents: Callable[[], dict[str, bytes]]
    documents = partial(_documents, readings, summary, alternatives, start, figures)
    if len(record.model.network.node_names) <= _MOST_NODES_TO_COPY and not readings.interval:
        documents = in_the_second_process(documents)
    with replacing_results(folder, keep) as scratch:
        (scratch / "plan.json").write_text(to_json(summary), "utf-8")
        for listed, (_, other) in zip(summary.get("alternatives", ()), alternatives, strict=False):
            (scratch / listed["file"]).parent.mkdir(exist_ok=True)
            (scratch / listed["file"]).write_text(to_json(other), "utf-8")
        if record.near_miss:
            (scratch / NEAR_MISS_FILE).write_text(to_json(near_miss_plan(record, summary)), "utf-8")
        tables.write_csv(order(), scratch / "plan.csv")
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
        for name, contents in documents().items():
            (scratch / name).write_bytes(contents)


def _documents(*arguments: Any) -> dict[str, bytes]:
    from cosim.report.documents import documents_of  # matplotlib and openpyxl are slow to load

    return documents_of(*arguments)


def replay_script(record: Record) -> str:
    """The very commands that the verification sent to the engine."""
    heading = (
        "! The model as cosim read it, and then the plan, for plain OpenDSS. The plan starts at",
        '! "minute 0". To see a state, add a line such as "Export Voltages" after its Solve.',
    )
    return record.model.files.with_own_paths("\n".join([*heading, *record.script, ""]))
