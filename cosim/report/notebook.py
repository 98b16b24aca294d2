"""A scenario, a plan or a simulation as a notebook shows it: a sentence, the steps, the diagram."""

from cosim.assessment.record import Record
from cosim.base.names import counted
from cosim.report import charts
from cosim.report.diagram import Diagram
from cosim.report.page import render
from cosim.report.sheet import Sheet
from cosim.report.summary import first_violation


def as_html(record: Record, sentence: str = "", minute: float = 0) -> str:
    """With no `sentence`, it says where a simulation stands at this minute."""
    sheet = Sheet(record)
    said = sentence or where_it_stands(sheet, minute), first_violation(sheet)
    diagram = charts.one_line(Diagram(sheet))
    return render("notebook.html", sentence=" ".join(said).strip(), sheet=sheet, diagram=diagram)


def where_it_stands(sheet: Sheet, minute: float) -> str:
    record, totals = sheet.record, sheet.record.totals
    back = f"{totals.restored_kw:,.0f} of {totals.lost_kw:,.0f} kW are back"
    said = f"At {sheet.when(minute)}, {back if totals.lost_kw else 'no load is lost'}"
    if record.violations:
        return (
            f"{said}. The steps so far do not hold: {counted(len(record.violations), 'violation')}."
        )
    if len(record.steps) == len(record.problem.history):
        return f"{said}."
    return f"{said}, in {counted(totals.operations, 'operation')}. The steps so far hold in AC."
