"""Print the accuracy table: `refined` beside `scd`, with default options, over several seeds."""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.special import entr
from scipy.stats import spearmanr

import wdcmm_dask as wd
from wdcmm_dask.model.planted import Planted

METHODS = ("scd", "refined")
PLANTED = {
    "plain-40": Planted(30_000, 8, 40),
    "plain-15": Planted(30_000, 8, 15),
    "hubs-40": Planted(30_000, 8, 40, hubs=2.5),
    "hubs-15": Planted(30_000, 8, 15, hubs=2.2),
    "signed-30": Planted(30_000, 8, 30, negative=0.3),
    "opposed-40": Planted(30_000, 3, 40, between=12),
}
# The paper's experiments: a draw with a given mean, then (p, the largest ρ) for each structure.
EXPERIMENTS = {
    "normal": (lambda rng, mean: rng.normal(mean, 2**0.5), (-0.2, 2), (5, 2)),
    "Bernoulli": (lambda rng, mean: rng.binomial(1, mean), (0.2, 1), (5, 0.2)),
    "Poisson": (lambda rng, mean: rng.poisson(mean), (0.2, 2), (5, 2)),
    "uniform": (lambda rng, mean: rng.uniform(0, 2 * mean), (0.2, 20), (5, 20)),
    "signed": (lambda rng, mean: 2 * rng.binomial(1, (1 + mean) / 2) - 1, (-0.2, 1), (5, 0.2)),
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


def read(source: np.ndarray, target: np.ndarray, weight: np.ndarray) -> wd.Graph:
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame({"src": source, "dst": target, "weight": weight}).to_parquet(f"{folder}/e")
        return wd.read_graph(folder)


def read_dense(matrix: np.ndarray) -> wd.Graph:
    pairs = np.triu_indices(len(matrix), 1)
    return read(*pairs, matrix[pairs])


def read_truth(path: Path) -> pd.DataFrame:
    rows = pd.read_parquet(path)
    rows["share"] = rows.get("share", 1.0)
    return rows.pivot_table("share", "node", "community", fill_value=0)


def matched(result: wd.Result, truth: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The found and the true shares of the result's nodes, with the columns paired."""
    frame = result.to_pandas()
    found, true = np.stack(frame["shares"].to_numpy()), truth.loc[frame["node"]].to_numpy()
    cost = [np.abs(found - column[:, None]).sum(axis=0) for column in true.T]
    return found[:, linear_sum_assignment(cost)[1]], true


def error(result: wd.Result, truth: pd.DataFrame) -> float:
    found, true = matched(result, truth)
    return np.abs(found - true).sum(axis=1).mean()


def onmi(result: wd.Result, truth: pd.DataFrame) -> float:
    """McDaid, Greene and Hurley's max-normalised overlapping NMI, over the graph's nodes."""
    frame = result.to_pandas()
    found = np.array([np.isin(range(result.k), own) for own in frame["communities"]], float)
    true = truth.reindex(frame["node"], fill_value=0).to_numpy()

    def entropies(one: np.ndarray, other: np.ndarray) -> tuple[float, float]:
        x, y, both = one.mean(axis=0)[:, None], other.mean(axis=0), one.T @ other / len(one)
        agree = entr(both) + entr(np.maximum(1 - x - y + both, 0))
        differ = entr(np.maximum(x - both, 0)) + entr(np.maximum(y - both, 0))
        alone = entr(x) + entr(1 - x)
        given = np.where(agree > differ, agree + differ - entr(y) - entr(1 - y), alone)
        return alone.sum(), given.min(axis=1).sum()

    (found_alone, found_given), (true_alone, true_given) = (
        entropies(found, true),
        entropies(true, found),
    )
    return (found_alone - found_given + true_alone - true_given) / 2 / max(found_alone, true_alone)


def design(between: float, rho: float, rng: np.random.Generator) -> tuple[np.ndarray, pd.DataFrame]:
    """The paper's Ω and Π."""
    mixed = [[0.1, 0.1, 0.8], [0.1, 0.8, 0.1], [0.8, 0.1, 0.1], [1 / 3] * 3]
    shares = np.repeat(np.vstack([np.eye(3), mixed]), [40] * 3 + [70] * 4, axis=0)
    rows = shares * rho**0.5 * rng.uniform(0.5, 1, (400, 1))
    return rows @ (between + (1 - between) * np.eye(3)) @ rows.T, pd.DataFrame(shares)


def experiments(seed: int, _: Path) -> Rows:
    rng = np.random.default_rng(seed)
    for between in (0.2, -0.2, 5):
        omega, truth = design(between, 1, rng)
        with read_dense(omega) as graph:
            for method in METHODS:
                yield (
                    "Error on the noise-free Ω",
                    method,
                    error(wd.detect(graph, k=3, method=method), truth),
                )
    for name, (draw, *settings) in EXPERIMENTS.items():
        for structure, setting in zip(("assortative", "disassortative"), settings, strict=True):
            omega, truth = design(*setting, rng)
            with read_dense(draw(rng, omega)) as graph:
                for method in METHODS:
                    score = error(wd.detect(graph, k=3, method=method), truth)
                    yield f"Error, {name} weights, {structure}", method, score
                    yield "Mean error over those ten", method, score
                    found = wd.detect(graph, method=method)
                    right = (found.k, found.structure) == (3, structure)
                    yield "Draws with K and structure found", method, right


def planted(seed: int, _: Path) -> Rows:
    for name, recipe in PLANTED.items():
        shares, theta = recipe.parameters(seed)
        with read(*recipe.draw(shares, theta, recipe.edges, seed)) as graph:
            for method in METHODS:
                result = wd.detect(graph, k=recipe.k, method=method)
                yield f"Error on {name}", method, error(result, pd.DataFrame(shares))
                yield (
                    "Draws of those six with K found",
                    method,
                    wd.detect(graph, method=method).k == recipe.k,
                )


def large(seed: int, graphs: Path) -> Rows:
    for name in LARGE:
        with wd.read_graph(graphs / "large" / f"{name}.parquet", invalid="drop") as graph:
            for method in METHODS:
                result = wd.detect(graph, k=16, method=method, seed=seed)
                yield f"Q_ovw at k = 16, {name}", method, result.modularity


def labelled(seed: int, graphs: Path) -> Rows:
    for method in METHODS:
        for ego in (348, 414, 686, 698):
            truth = read_truth(graphs / "truth" / f"fb_{ego}.truth.parquet")
            edges = graphs / "truth" / f"fb_{ego}.parquet"
            result = wd.detect(edges, k=truth.shape[1], method=method, seed=seed)
            yield "Mean ONMI, four Facebook graphs", method, onmi(result, truth)
        right = sum(
            wd.detect(graphs / "paper" / f"{name}.parquet", method=method, seed=seed).k == k
            for name, k in TRUE_K.items()
        )
        yield "The paper's 8 graphs with K found", method, right
        for name in ("dblp1", "dblp2", "dblp3"):
            truth = read_truth(graphs / "truth" / f"{name}.truth.parquet")
            edges = graphs / "truth" / f"{name}.parquet"
            result = wd.detect(edges, k=truth.shape[1], method=method, seed=seed)
            yield f"Error on {name}", method, error(result, truth)
            found, true = matched(result, truth)
            ranks = [spearmanr(*pair).statistic for pair in zip(found.T, true.T, strict=True)]
            yield f"Rank correlation on {name}", method, np.mean(ranks)


def main() -> None:
    groups = {group.__name__: group for group in (experiments, planted, large, labelled)}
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
