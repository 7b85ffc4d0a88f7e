"""The figures of the experiments, and of modularity against k."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

#: Okabe and Ito's colours, with a marker each for those who print in grey.
STYLES = {
    "refined": ("#000000", "o"),
    "scd": ("#D55E00", "s"),
    "spacl": ("#0072B2", "^"),
    "mixed-score": ("#009E73", "v"),
    "geonmf": ("#E69F00", "D"),
    "occam": ("#CC79A7", "P"),
    "nb": ("#56B4E9", "x"),
    "bhac": ("#999999", "+"),
}
MEASURES = {
    "hamming": "Hamming error",
    "relative": "Relative error",
    "onmi_lfk": "ONMI",
    "seconds": "Seconds",
    "found_k": "Draws with K found",
}


def draw_experiments(draws: pd.DataFrame, folder: Path) -> None:
    """A figure for each measure, with a column for each experiment."""
    for measure, label in MEASURES.items():
        figure = Figure((11, 4.6), layout="constrained")
        axes = figure.subplots(2, 5, sharey=True).T.ravel()
        panels = draws.dropna(subset=measure).groupby(["distribution", "structure"], sort=False)
        for panel, (names, rows) in zip(axes, panels, strict=True):
            _lines(panel, rows, "rho", measure)
            panel.set_title(", ".join(names), fontsize=9)
        figure.supxlabel("ρ")
        figure.supylabel(label)
        _save(figure, folder / f"{measure}.png")


def draw_sweeps(sweeps: pd.DataFrame, folder: Path) -> None:
    graphs = sweeps.groupby("graph")
    rows = -(-len(graphs) // 4)
    figure = Figure((11, 0.6 + 2 * rows), layout="constrained")
    for at, (name, own) in enumerate(graphs, 1):
        _lines(panel := figure.add_subplot(rows, 4, at), own, "k", "modularity")
        panel.set_title(name, fontsize=9, parse_math=False)
    figure.supxlabel("k")
    figure.supylabel("Q_ovw")
    _save(figure, folder / "sweeps.png")


def _lines(panel: object, rows: pd.DataFrame, x: str, y: str) -> None:
    for method, own in rows.groupby("method", sort=False):
        colour, marker = STYLES[method]
        panel.plot(own.groupby(x)[y].mean(), color=colour, marker=marker, ms=3, lw=1, label=method)


def _save(figure: Figure, path: Path) -> None:
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=8)
    figure.savefig(path, dpi=90)
