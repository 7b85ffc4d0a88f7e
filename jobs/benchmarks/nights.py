"""Warm starts beside cold ones: on real graphs with 1% of the edges changed, and over 30 nights."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import wdcmm_dask as wd

REAL = ("com-dblp", "cond-mat-2005", "soc-sign-Slashdot090221")
NOT_THE_FIT = {"start", "plan", "load", "tables", "write", "report"}
#: Each night these parts of the nodes are replaced and change community, and of the edges redrawn.
REPLACED, MOVED, REDRAWN = 0.02, 0.01, 0.1


def seconds(result: wd.Result) -> float:
    return sum(time for name, time in result.run["seconds"].items() if name not in NOT_THE_FIT)


def kept(result: wd.Result) -> float:
    return 1 - result.run["previous"]["moved_nodes"] / result.run["previous"]["shared_nodes"]


def changed(edges: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Half a percent of the rows go, and as many come between random ends."""
    added = {name: rng.choice(edges[name], len(edges) // 200) for name in edges}
    return pd.concat([edges[rng.random(len(edges)) >= 0.005], pd.DataFrame(added)])


def real(graphs: Path, seed: int) -> None:
    print("| graph | k | kept, cold | warm | Q, cold | warm | seconds, cold | warm |")
    print("|---" * 8 + "|")
    for name in REAL:
        edges = pd.read_parquet(graphs / "large" / f"{name}.parquet")
        with wd.read_graph(changed(edges, np.random.default_rng(seed)), invalid="drop") as graph:
            for k in (16, "many"):
                before = wd.detect(edges, k=k, seed=seed, invalid="drop")
                options = {"k": k, "seed": seed, "previous": before}
                # The first of each kind also loads its kernels.
                runs = [wd.detect(graph, warm_start=warm, **options) for warm in [False, True] * 2]
                cold, warm = runs[2:]
                print(
                    f"| {name} | {k} | {kept(cold):.1%} | {kept(warm):.1%} | {cold.modularity:.3f} "
                    f"| {warm.modularity:.3f} | {seconds(cold):.1f} | {seconds(warm):.1f} |",
                    flush=True,
                )


def drifting(
    nodes: int, k: int, nights: int, seed: int
) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    """Each night's edges and truth. A node has 12 edges of its own, and 30% are in two groups."""
    rng, ids = np.random.default_rng(seed), np.arange(nodes)
    groups, far = np.zeros((nodes, 2), int), np.zeros((nodes, 12), int)
    fresh = np.ones(nodes, bool)
    for night in range(nights):
        groups[fresh] = rng.integers(k, size=(fresh.sum(), 2))
        pure = fresh & (rng.random(nodes) > 0.3)
        groups[pure, 1] = groups[pure, 0]
        rows, columns = np.nonzero(fresh[:, None] | fresh[far] | (rng.random(far.shape) < REDRAWN))
        order, sizes = np.argsort(groups.ravel()), np.bincount(groups.ravel(), minlength=k)
        within = groups[rows, rng.integers(2, size=len(rows))]
        picks = order[(sizes.cumsum() - sizes)[within] + rng.integers(sizes[within])] // 2
        is_stray = rng.random(len(rows)) < 0.25
        far[rows, columns] = np.where(is_stray, rng.integers(nodes, size=len(rows)), picks)
        yield (
            pd.DataFrame({"source": ids.repeat(12), "target": ids[far.ravel()]}),
            pd.DataFrame({"node": ids.repeat(2), "community": groups.ravel()}),
        )
        lots = rng.random(nodes)
        fresh, ids = (
            lots < REPLACED + MOVED,
            np.where(lots < REPLACED, ids % nodes + (night + 1) * nodes, ids),
        )


def month(picture: Path | None, seed: int) -> None:
    rows = []
    for name, groups, k in (("8 communities", 8, "auto"), ("500 communities", 500, "many")):
        warm = ""
        for night, (edges, truth) in enumerate(drifting(30_000, groups, 30, seed), 1):
            with wd.read_graph(edges) as graph:
                warm = wd.detect(graph, k=k, previous=warm, warm_start=True)
                runs = {"warm": warm, "cold": wd.detect(graph, k=k)}
            rows += [
                (name, night, start, wd.score(own, truth)["hamming"]) for start, own in runs.items()
            ]
    errors = pd.DataFrame(rows, columns=["graph", "night", "start", "error"])
    errors = errors.pivot_table("error", "night", ["graph", "start"])
    print(errors.loc[[1, 2, 10, 20, 30]].round(3))
    if picture:
        styles = ["C0--", "C0-", "C1--", "C1-"]
        axes = errors.plot(
            style=styles, ylim=(0, 1.5 * errors.max().max()), ylabel="error", figsize=(6.5, 3.4)
        )
        axes.legend([", ".join(each) for each in errors.columns], ncols=2, frameon=False)
        axes.figure.savefig(picture, dpi=110, bbox_inches="tight")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graphs", type=Path, help="the folder of public graphs")
    parser.add_argument("--picture", type=Path, help="where to draw the 30 nights")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    real(arguments.graphs, arguments.seed)
    month(arguments.picture, arguments.seed)
