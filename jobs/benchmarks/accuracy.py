"""Print the accuracy table: `refined` beside `scd`, with default options, over several seeds."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.stats import spearmanr
from sklearn.metrics import adjusted_rand_score

import wdcmm_dask as wd

METHODS = ("scd", "refined")
PLANTED = {
    "plain-40": {"k": 8, "degree": 40},
    "plain-15": {"k": 8, "degree": 15},
    "hubs-40": {"k": 8, "degree": 40, "hubs": 2.5},
    "hubs-15": {"k": 8, "degree": 15, "hubs": 2.2},
    "signed-30": {"k": 8, "degree": 30, "negative": 0.3},
    "opposed-40": {"k": 3, "degree": 40, "between": 12},
}
LARGE = ("cond-mat-2005", "com-dblp", "cnr-2000", "soc-sign-bitcoinotc", "soc-sign-Slashdot090221")
TRUE_K = {
    "karate": 2,
    "dolphins": 2,
    "ukfaculty": 3,
    "polbooks": 2,
    "polblogs": 2,
    "slovene_parties": 2,
    "gahuku_gama": 3,
    "karate_weighted": 2,
}

# (measure, method, value); values with the same measure and method are averaged.
Rows = Iterator[tuple[str, str, float]]


def rank_correlation(result: wd.Result, truth: pd.DataFrame) -> float:
    """The mean over communities, paired by least L1 distance."""
    frame = result.to_pandas()
    found = np.stack(frame["shares"].to_numpy())
    true = (
        truth.pivot_table("share", "node", "community", fill_value=0).loc[frame["node"]].to_numpy()
    )
    _, order = linear_sum_assignment(
        [np.abs(found - column[:, None]).sum(axis=0) for column in true.T]
    )
    return np.mean(
        [spearmanr(*pair).statistic for pair in zip(found.T[order], true.T, strict=True)]
    )


def planted(seed: int, _: Path) -> Rows:
    for name, recipe in PLANTED.items():
        edges, truth = wd.generate(nodes=30_000, seed=seed, **recipe)
        with wd.read_graph(edges) as graph:
            for method in METHODS:
                result = wd.detect(graph, k=recipe["k"], method=method)
                yield f"Error on {name}", method, wd.score(result, truth)["hamming"]
                found = wd.detect(graph, method=method).k == recipe["k"]
                yield "Draws of those six with K found", method, found


def large(seed: int, graphs: Path) -> Rows:
    for name in LARGE:
        with wd.read_graph(graphs / "large" / f"{name}.parquet", invalid="drop") as graph:
            for method in METHODS:
                result = wd.detect(graph, k=16, method=method, seed=seed)
                yield f"Q_ovw at k = 16, {name}", method, result.modularity
                other = wd.detect(graph, k=16, method=method, seed=seed + 100)
                labels = (own.to_pandas()["community"].fillna(-1) for own in (result, other))
                yield f"ARI between two seeds, {name}", method, adjusted_rand_score(*labels)


def labelled(seed: int, graphs: Path) -> Rows:
    for method in METHODS:
        for ego in (348, 414, 686, 698):
            truth = pd.read_parquet(graphs / "truth" / f"fb_{ego}.truth.parquet")
            edges = graphs / "truth" / f"fb_{ego}.parquet"
            result = wd.detect(edges, k=truth["community"].nunique(), method=method, seed=seed)
            yield "Mean ONMI, four Facebook graphs", method, wd.score(result, truth)["onmi_max"]
        right = sum(
            wd.detect(graphs / "paper" / f"{name}.parquet", method=method, seed=seed).k == k
            for name, k in TRUE_K.items()
        )
        yield "The paper's 8 graphs with K found", method, right
        for name in ("dblp1", "dblp2", "dblp3"):
            truth = pd.read_parquet(graphs / "truth" / f"{name}.truth.parquet")
            edges = graphs / "truth" / f"{name}.parquet"
            result = wd.detect(edges, k=truth["community"].nunique(), method=method, seed=seed)
            yield f"Error on {name}", method, wd.score(result, truth)["hamming"]
            yield f"Rank correlation on {name}", method, rank_correlation(result, truth)


def main() -> None:
    groups = {group.__name__: group for group in (planted, large, labelled)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graphs", type=Path, help="the folder of public graphs")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--only", nargs="+", choices=groups, default=list(groups))
    arguments = parser.parse_args()
    print("| measure | scd | refined |\n|---|---|---|")
    for name in arguments.only:
        rows = [
            row for seed in range(arguments.seeds) for row in groups[name](seed, arguments.graphs)
        ]
        means = pd.DataFrame(rows).astype({2: float}).pivot_table(2, 0, 1, sort=False)
        for measure, values in means.iterrows():
            print(f"| {measure} | {values['scd']:.3f} | {values['refined']:.3f} |", flush=True)


if __name__ == "__main__":
    main()
