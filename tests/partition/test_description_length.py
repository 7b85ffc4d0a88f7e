"""The evidence, against the planted partition model worked out pair by pair in dense NumPy."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import xlogy
from scipy.stats import entropy

from tests.helpers import held, read_here
from wdcmm_dask.partition.dendrogram import DendrogramCut
from wdcmm_dask.partition.description_length import DescriptionLength


def overdispersion(layer, allowed, is_dense=False):
    """A pair's variance over its mean. No pair is expected to have more than a typical weight."""
    degrees, total, squares = layer.sum(axis=1), layer.sum(), (layer**2).sum()
    means = np.outer(degrees, degrees) * allowed
    means = means * total / means.sum()
    residual = squares - (np.minimum(means, squares / total) ** 2).sum()
    if is_dense:
        residual = min(residual, ((layer - means) ** 2).sum())
    return max(residual, 0.01 * squares) / total


def nats_saved(layer, allowed, classes, unit):
    """The Poisson log-likelihood with a rate for each class of pairs and one for the rest, over
    that with one rate; less half a log of its count for each class's rate."""
    pairs = np.triu(allowed, 1)
    counts, null = layer / unit, np.outer(layer.sum(axis=1), layer.sum(axis=1)).astype(float)
    null *= counts[pairs].sum() / null[pairs].sum()
    fitted = null.copy()
    for own in [*classes, ~np.any(classes, axis=0)]:
        if null[own & pairs].sum():
            fitted[own] *= counts[own & pairs].sum() / null[own & pairs].sum()
    gain = (xlogy(counts, fitted) - fitted - xlogy(counts, null) + null)[pairs].sum()
    return gain - sum(np.log1p(counts[own & pairs].sum()) / 2 for own in classes)


def dense_evidence(matrix, labels, allowed):
    inside = [np.outer(labels == c, labels == c) for c in np.unique(labels[labels >= 0])]
    positive, negative = np.maximum(matrix, 0), np.maximum(-matrix, 0)
    unit, bare = overdispersion(positive, allowed, np.mean(matrix[allowed] != 0) > 0.5), matrix > 0
    saved = max(
        nats_saved(positive, allowed, inside, unit),
        nats_saved(1.0 * bare, allowed, inside, overdispersion(1.0 * bare, allowed)),
    )
    if negative.any():
        units = unit, overdispersion(negative, allowed)
        saved += nats_saved(negative, allowed, [np.any(inside, axis=0)], units[1])
        # Where a pair that is not positive is negative, the two layers say the same thing.
        densities = positive[allowed].mean() / units[0], negative[allowed].mean() / units[1]
        saved /= 1 + min(np.sqrt(np.prod(densities)), 1)
    numberings = math.log(math.factorial(len(inside)))
    return (saved + numberings) / len(labels) - entropy(np.bincount(labels + 1))


def drawn(rng, kind, nodes=150):
    groups = rng.integers(4, size=nodes)
    same, theta = groups[:, None] == groups, rng.uniform(0.4, 1, nodes)
    weights = {
        "bare": 1.0,
        "counts": rng.poisson(2, same.shape) + 1.0,
        "heavy tails": rng.lognormal(0, 1.5, same.shape),
        "signed": np.where(rng.random(same.shape) < np.where(same, 0.1, 0.7), -1.0, 1.0),
        "all pairs": rng.normal(same - 0.3),
    }[kind]
    chances = 1 if kind == "all pairs" else np.where(same, 0.6, 0.15) * np.outer(theta, theta)
    return weights * (rng.random(same.shape) < chances), groups


@pytest.mark.parametrize("sides", [1, 2])
@pytest.mark.parametrize("kind", ["bare", "counts", "heavy tails", "signed", "all pairs"])
@pytest.mark.parametrize("seed", range(2))
def test_the_evidence_is_that_of_a_dense_reference(small_blocks, seed, kind, sides):
    rng = np.random.default_rng(seed)
    weights, groups = drawn(rng, kind)
    side = np.arange(len(groups)) >= 90
    allowed = np.not_equal.outer(side, side) if sides == 2 else np.ones(weights.shape, bool)
    upper = sp.coo_array(np.triu(weights * allowed, 1))
    edges = sp.csr_array(upper + upper.T) if sides == 1 else upper.tocsr()[:90, 90:]
    graph = read_here(edges, bipartite=sides == 2)
    ids, dense = held(graph)
    if sides == 2:
        side = np.concatenate([block.sides for block in graph.matrix.blocks]) > 0
        groups, allowed = groups[np.array(ids) + 90 * side], np.not_equal.outer(side, side)

    scorer = DescriptionLength.of(graph.matrix)
    some_left_out = np.where(rng.random(len(groups)) < 0.1, -1, groups)
    labellings = [groups, groups // 2, rng.integers(9, size=len(groups)), some_left_out]
    labellings = [labels.astype(np.int32) for labels in labellings]
    expected = [dense_evidence(dense.toarray(), labels, allowed) for labels in labellings]
    assert expected[0] > max(expected[2], -1)

    one_by_one = [scorer.score(graph.matrix.split(labels)).evidence for labels in labellings]
    cut = DendrogramCut(9, np.append(np.arange(9), -1))
    together = scorer.score_each([(cut, graph.matrix.split(labels)) for labels in labellings])
    # The package bins the degrees where it caps the expected weights.
    np.testing.assert_allclose(one_by_one, expected, atol=2e-3, rtol=2e-3)
    np.testing.assert_allclose([each.evidence for each in together], one_by_one, atol=1e-5)
