"""The folder of an investment study."""

from pathlib import Path

from matplotlib.figure import Figure

from cosim.base.output import replacing_results
from cosim.investment.catalogue import Catalogue
from cosim.investment.result import INDICES, Investment
from cosim.network.elements import Network
from cosim.report import charts
from cosim.report.diagram import COLOURS
from cosim.report.layout import lay_out
from cosim.report.page import render
from cosim.report.summary import to_json
from cosim.report.tables import write_csv
from cosim.studies.store import as_toml


def write_investment(
    folder: Path, result: Investment, catalogue: Catalogue, built: Network
) -> None:
    """`built` is the network with the chosen set."""
    devices = [(name, d) for name in result.chosen for d in sorted(catalogue.offers[name].devices)]
    zones = {built.zone_of[bus] for _, device in devices for bus in built.buses_of(device)}
    layout = lay_out(built, zones)
    page = render(
        "invest.html",
        title=result.scenario.file.stem,
        result=result.summary(),
        label=INDICES[result.index],
        plot=_index_against_budget(result),
        network=built,
        layout=layout,
        in_words={name: offer.in_words() for name, offer in catalogue.offers.items()},
        marks=[
            (result.chosen.index(name) + 1, place)
            for name, device in devices
            if (place := layout.place(built, device))
        ],
    )
    with replacing_results(folder) as scratch:
        (scratch / "invest.json").write_text(to_json(result.summary()), "utf-8")
        (scratch / "chosen.toml").write_text(as_toml(result.scenario), "utf-8")
        (scratch / "report.html").write_text(page, "utf-8")
        for name in ("candidates", "budgets", "faults"):
            write_csv(getattr(result, name), scratch / f"{name}.csv")


def _index_against_budget(result: Investment) -> Figure:
    with charts.styled():
        axes, curve = charts.new_axes("budget", INDICES[result.index]), result.budgets
        axes.step(curve.budget, curve["index"], where="post", color=COLOURS[0], marker=".")
        axes.plot(result.budget, result.after[result.index], "o", ms=9, color=COLOURS[5])
    return charts.figure_of(axes)
