"""Count how often a run with no options is right, wrong with a warning, or silently wrong."""

import argparse
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import scipy.sparse as sp
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import kneighbors_graph

import wdcmm_dask as wd

#: A result is right if it has this adjusted Rand index, and unless `--k many` was asked for, the
#: true k. On noise, it is right if it has one community, or warns.
LEAST_ARI = 0.8
VERDICTS = ("right", "wrong with a warning", "silently wrong", "right with a false alarm")

# A matrix, of which the upper triangle counts, and each node's group; −1 is either way.
Drawn = tuple[np.ndarray, np.ndarray]


def groups(rng, fewest=30, most=200, k=None) -> np.ndarray:
    return np.repeat(np.arange(k or rng.integers(2, 9)), rng.integers(fewest, most))


def blocks(rng, labels, degree, stray, theta=1.0) -> np.ndarray:
    """Edges of weight 1: `degree` at a node, of which the part `stray` ignores the groups."""
    same = labels[:, None] == labels
    theta = np.broadcast_to(theta / np.mean(theta), labels.shape)
    chances = (1 - stray) * same / np.bincount(labels)[labels] + stray / len(labels)
    return 1.0 * (rng.random(same.shape) < degree * chances * np.outer(theta, theta))


def sparse(rng) -> Drawn:
    labels = groups(rng, 50, 400)
    return blocks(rng, labels, rng.uniform(8, 20), rng.uniform(0.05, 0.4)), labels


def dense(rng) -> Drawn:
    labels = groups(rng, 20, 100)
    means = rng.choice([0, 1, 5]) + rng.uniform(0.8, 2) * (labels[:, None] == labels)
    return rng.normal(means), labels


def hubs(rng) -> Drawn:
    labels = groups(rng, 100, 400)
    theta = np.minimum(1 + rng.pareto(rng.uniform(1.8, 3), len(labels)), len(labels) ** 0.5)
    return blocks(rng, labels, rng.uniform(12, 30), rng.uniform(0.05, 0.3), theta), labels


def signed(rng) -> Drawn:
    labels = groups(rng)
    signs = np.where(labels[:, None] == labels, 1, -1)
    signs = np.where(rng.random(signs.shape) < rng.uniform(0, 0.1), -signs, signs)
    return signs * blocks(rng, labels, rng.uniform(12, 30), rng.uniform(0.3, 0.8)), labels


def correlations(rng) -> Drawn:
    labels, samples = groups(rng, 20, 120), rng.integers(20, 60)
    factors = rng.normal(size=(labels.max() + 1, samples))
    noise = rng.normal(size=(len(labels), samples))
    return np.corrcoef(rng.uniform(1, 1.6) * factors[labels] + noise), labels


def neighbours(rng) -> Drawn:
    labels, dimensions = groups(rng, 50, 300), rng.choice([2, 5, 20, 50])
    centres = rng.normal(size=(labels.max() + 1, dimensions)) * 20 / dimensions**0.7
    points = centres[labels] + rng.normal(size=(len(labels), dimensions))
    nearest = kneighbors_graph(points, rng.integers(8, 20)).toarray()
    return np.maximum(nearest, nearest.T), labels


def two_sided(rng) -> Drawn:
    users = groups(rng, 25, 150)
    labels = np.append(users, groups(rng, 15, 60, users.max() + 1))
    across = np.not_equal.outer(*[np.arange(len(labels)) < len(users)] * 2)
    chances = np.where(labels[:, None] == labels, rng.uniform(0.25, 0.6), rng.uniform(0.005, 0.03))
    return across * (rng.random(across.shape) < chances), labels


def heavy_tailed(rng) -> Drawn:
    edges, labels = sparse(rng)
    kind = rng.integers(4)
    if kind == 0:
        edges[0, np.flatnonzero(edges[0])[-1]] = 1e6
    elif kind == 1:
        edges[np.ix_(labels == 0, labels == 0)] *= 100
    elif kind == 2:
        edges *= rng.lognormal(0, rng.uniform(0.5, 2.5), edges.shape)
    else:
        edges *= 1 + rng.pareto(rng.uniform(1, 2), edges.shape)
    return edges, labels


def unequal(rng) -> Drawn:
    sizes = np.geomspace(rng.integers(200, 800), rng.integers(15, 60), rng.integers(2, 7))
    labels = np.repeat(np.arange(len(sizes)), sizes.astype(int))
    if rng.random() < 0.5:
        return blocks(rng, labels, rng.uniform(10, 20), rng.uniform(0.02, 0.2)), labels
    inside = np.maximum(rng.uniform(0.1, 0.4), 6 / sizes)[labels]
    chances = np.where(labels[:, None] == labels, inside, rng.uniform(0.5, 2.5) / len(labels))
    return 1.0 * (rng.random(chances.shape) < chances), labels


def components(rng) -> Drawn:
    count, least = int(np.exp(rng.uniform(1, 5))), rng.integers(3, 15)
    labels = np.repeat(np.arange(count), rng.integers(least, 2 * least, count))
    return np.equal.outer(labels, labels) * (rng.random((len(labels),) * 2) < 0.9), labels


def tiny(rng) -> Drawn:
    labels = groups(rng, 3, 9, rng.integers(2, 5))
    same = labels[:, None] == labels
    if rng.random() < 0.5:
        return np.where(same, 1, -1), labels
    return same | (rng.random(same.shape) < 0.04), labels


def noise(rng) -> Drawn:
    labels, kind = np.zeros(int(np.exp(rng.uniform(3, 7))), int), rng.integers(6)
    shape = len(labels), len(labels)
    if kind == 0:
        return rng.choice([rng.random, rng.standard_normal, rng.standard_exponential])(
            shape
        ), labels
    if kind == 1:
        return np.corrcoef(rng.normal(size=(len(labels), rng.integers(20, 100)))), labels
    theta = 1 + rng.pareto(2, len(labels)) if kind == 2 else 1.0
    edges = blocks(rng, labels, rng.uniform(3, 15), 1, theta)
    weights = {3: rng.choice([-1, 1], shape), 4: rng.lognormal(0, 1.5, shape)}.get(kind, 1)
    return edges * weights, labels


def similarities_with_a_baseline(rng) -> Drawn:
    labels, baseline = groups(rng, 15, 70, rng.integers(3, 13)), rng.uniform(0.1, 0.5)
    means = baseline + rng.uniform(0.15, 0.35) * (labels[:, None] == labels)
    return rng.normal(means, rng.uniform(0.05, 0.12)), labels


def signed_amounts(rng) -> Drawn:
    signs, labels = signed(rng)
    return signs * rng.lognormal(0, rng.uniform(1, 2.5), signs.shape), labels


def one_freak_edge_or_clique(rng) -> Drawn:
    edges, labels = sparse(rng)
    if rng.random() < 0.5:
        edges[tuple(np.sort(rng.choice(len(labels), 2, replace=False)))] = 10 ** rng.uniform(4, 7)
        return edges, labels
    members = rng.choice(len(labels), int(len(labels) * rng.uniform(0.05, 0.12)), replace=False)
    edges[np.ix_(members, members)] = 1
    # Whether the clique is a community of its own is a matter of taste.
    labels[members] = -1
    return edges, labels


KINDS: list[Callable[..., Drawn]] = [
    *(sparse, dense, hubs, signed, correlations, neighbours),
    *(two_sided, heavy_tailed, unequal, components, tiny, noise),
    *(similarities_with_a_baseline, signed_amounts, one_freak_edge_or_clique),
]


def edges_of(matrix: np.ndarray) -> pd.DataFrame:
    upper = sp.coo_array(np.triu(matrix, 1).astype(float))
    return pd.DataFrame({"source": upper.row, "target": upper.col, "weight": upper.data})


def agreement(result: wd.Result, labels: np.ndarray) -> float:
    found = result.to_pandas()
    found = found[labels[found["node"]] >= 0]
    return adjusted_rand_score(labels[found["node"]], found["community"].fillna(-1))


def verdict(result: wd.Result, labels: np.ndarray) -> str:
    extra = result.k - (labels.max() + 1)
    has_k = result.run["method"] == "multilevel" or extra in (0, int(labels.min() < 0))
    warned = bool(result.warnings)
    if not labels.any():
        return VERDICTS[0 if warned or result.k == 1 else 2]
    if has_k and agreement(result, labels) >= LEAST_ARI:
        return VERDICTS[3 if warned else 0]
    return VERDICTS[1 if warned else 2]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--graphs", type=int, default=25, help="of each kind")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--k", choices=["auto", "many"], default="auto")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", wd.ResultWarning)
    rows = []
    for number, kind in enumerate(KINDS):
        for draw in range(arguments.graphs):
            matrix, labels = kind(np.random.default_rng([arguments.seed, number, draw]))
            result = wd.detect(edges_of(matrix), k=arguments.k)
            rows.append((kind.__name__.replace("_", " "), verdict(result, labels)))
    counts = pd.crosstab(*map(list, zip(*rows, strict=True)), margins=True, margins_name="all")
    print(f"| kind | {' | '.join(VERDICTS)} |\n{'|---' * 5}|")
    for name, row in counts.reindex(columns=VERDICTS, fill_value=0).iterrows():
        print(f"| {name} | {' | '.join(map(str, row))} |")


if __name__ == "__main__":
    main()
