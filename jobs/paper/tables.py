"""The paper's tables for real graphs, with its values beside ours wherever they differ."""

import warnings
from pathlib import Path

import pandas as pd

import wdcmm_dask as wd

METHODS = ("scd", "geonmf", "spacl", "mixed-score")
COUNTERS = ("scd", "spacl", "mixed-score", "nb", "bhac", "bha", "bhm", "bhmc")
NA = None
#: From Qing's tables: the K used, Q_ovw by METHODS, and K by COUNTERS.
PAPER = {
    "karate": (2, (0.3715, 0.3715, 0.3715, 0.3715), (2, 2, 2, 2, 2, 2, 2, 2)),
    "dolphins": (2, (0.3848, 0.3848, 0.3848, 0.3899), (3, 3, 4, 2, 2, 2, 2, 2)),
    "ukfaculty": (3, (0.4384, 0.4362, 0.4333, 0.4393), (3, 3, 3, 3, 3, 3, 3, 3)),
    "polbooks": (2, (0.4786, 0.4786, 0.4786, 0.4786), (2, 2, 2, 2, 3, 3, 2, 3)),
    "polblogs": (2, (0.4251, 0.4249, 0.4249, 0.4249), (2, 2, 2, 7, 8, 7, 7, 8)),
    "slovene_parties": (2, (0.4839, 0.4839, 0.4839, 0.4839), (2, 2, 2, NA, NA, NA, NA, NA)),
    "gahuku_gama": (3, (0.3825, 0.4149, 0.4149, 0.4310), (3, 3, 3, 1, 13, 12, 1, NA)),
    "karate_weighted": (2, (0.4036, 0.4036, 0.4036, 0.4036), (2, 2, 2, 4, 4, 4, 4, 4)),
    "train_bombing": (2, (0.3450, 0.2792, 0.3450, 0.3411), (2, 2, 2, 3, 4, 4, 3, 3)),
    "les_miserables": (2, (0.3814, 0.3814, 0.3814, 0.3814), (2, 2, 2, 6, 7, 7, 6, 7)),
    "us_airports_500": (2, (0.2310, 0.2297, 0.2297, 0.2309), (2, 2, 2, 147, 158, 158, 147, 147)),
}


def real_data(folder: Path) -> tuple[str, pd.DataFrame]:
    """The tables in Markdown, and the modularity of each graph, method and k."""
    # The paper gives the estimators of K the weights as they are.
    warnings.filterwarnings("ignore", "This estimate changes with the unit")
    scores, counts, indices, sweeps = {}, {}, {}, []
    for path in sorted(path for path in folder.iterdir() if ".truth" not in path.suffixes):
        name = path.name.partition(".")[0]
        k, their_scores, their_counts = PAPER.get(name, (None, (), ()))
        with wd.read_graph(path) as graph:
            ks = range(2, min(10, graph.nodes - 2) + 1)
            swept = {method: wd.detect(graph, k=ks, method=method) for method in COUNTERS[:3]}
            found = [
                swept[each].k if each in swept else wd.estimate_k(graph, each) for each in COUNTERS
            ]
            counts[name] = [*_beside(found, their_counts), wd.detect(graph).k]
            k = k or swept["scd"].k
            runs = [wd.detect(graph, k=k, method=method).run for method in (*METHODS, "refined")]
        scores[name] = [k, *_beside([round(run["modularity"], 4) for run in runs], their_scores)]
        indices[name] = _beside(
            [runs[0][each] for each in ("mixed_fraction", "pure_fraction", "balance")], ()
        )
        sweeps += [each.sweep.assign(graph=name, method=method) for method, each in swept.items()]
    tables = [
        markdown(["Q_ovw", "k", *METHODS, "refined"], scores),
        markdown(["estimate of K", *COUNTERS, "refined"], counts),
        markdown(["by scd", "mixed", "pure", "balance"], indices),
    ]
    return "\n".join(tables), pd.concat(sweeps)


def _beside(ours: list, theirs: tuple) -> list[str]:
    def text(value: float | None) -> str:
        return (
            "none" if value is None else f"{value:.4f}" if isinstance(value, float) else str(value)
        )

    return [
        f"**{text(value)}** ({text(theirs[at])})"
        if theirs[at : at + 1] not in ((), (value,))
        else text(value)
        for at, value in enumerate(ours)
    ]


def markdown(header: list[str], rows: dict[str, list]) -> str:
    lines = [header, ["---"] * len(header), *([name, *row] for name, row in rows.items())]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
