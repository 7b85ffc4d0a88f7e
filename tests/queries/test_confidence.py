import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp
from sklearn.metrics import roc_auc_score

import wdcmm_dask as wd
from tests.queries.test_assign import FEW, MANY, judged
from wdcmm_dask.graph.block import Block
from wdcmm_dask.kernels.confidence import odds_of_belonging
from wdcmm_dask.membership.shares import Cover, PackedShares


@pytest.mark.parametrize(
    "recipe",
    [
        FEW | {"degree": 10},
        FEW | {"degree": 14, "negative": 0.3},
        FEW | {"degree": 10, "bipartite": True},
        MANY | {"nodes": 10_000, "degree": 12, "stray": 0.4},
    ],
    ids=["few", "signed", "shop", "hard"],
)
def test_it_tells_right_from_wrong_and_is_calibrated(recipe):
    edges, truth = wd.generate(**recipe)
    own = wd.detect(
        edges, k=recipe["k"], bipartite="bipartite" in recipe, confidence=True
    ).to_pandas()
    rows = judged(own, own, truth).dropna(subset="community")
    assert roc_auc_score(rows["right"], rows["confidence"]) > 0.87
    gaps = (rows["confidence"] - rows["right"]).groupby(rows["confidence"] // 0.1).sum()
    assert gaps.abs().sum() / len(rows) < 0.05


@pytest.mark.parametrize("k", ["auto", "few", 2, 8, "many"])
def test_it_is_low_on_noise(k):
    edges, _ = wd.generate(nodes=2000, degree=10, between=1)
    assert wd.detect(edges, k=k, confidence=True).to_pandas()["confidence"].mean() < 0.3


@pytest.mark.parametrize("k", [4, "many"])
def test_it_adds_a_column_and_changes_nothing_else(k, processes, request):
    edges, _ = wd.generate(nodes=1500, k=4, degree=12)
    edges = pd.concat([edges, pd.DataFrame({"source": [-1], "target": [-1], "weight": [1]})])
    sure = wd.detect(edges, k=k, confidence=True).to_pandas()
    assert sure["confidence"].dtype == np.float32
    assert sure["confidence"].isna().equals(sure["community"].isna())
    assert sure["confidence"].dropna().between(0, 1).all()
    assert sure.drop(columns="confidence").equals(wd.detect(edges, k=k).to_pandas())
    request.getfixturevalue("small_blocks")
    spread = wd.detect(edges, k=k, confidence=True, client=processes).to_pandas()
    np.testing.assert_allclose(spread["confidence"], sure["confidence"], atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_the_kernel_equals_a_dense_sum_over_the_explanations(seed):
    rng, n, k = np.random.default_rng(seed), 30, 12
    dense = np.float32(rng.normal(1, 1.5, (n, n)) * (rng.random((n, n)) < 0.2) * (1 - np.eye(n)))
    shares = np.float32(rng.random((n, k)) * (rng.random((n, k)) < 0.15))
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-9)
    priors, labels = rng.dirichlet(np.ones(k)), rng.integers(k, size=n).astype(np.int32)
    gain, half_gain, base = rng.normal(size=(3, k))
    table = np.column_stack([gain, half_gain, base, priors, np.log(priors)])[None]
    usual, against, pairs, variance = figures = np.array([-0.7, -2, -1, 0.8])
    (rows, columns), (members, communities) = dense.nonzero(), shares.nonzero()
    block = Block(0, np.searchsorted(rows, range(n + 1)), np.uint32(columns), dense[rows, columns])
    cover = Cover(np.searchsorted(members, range(n + 1)), communities.astype(np.int32))
    packed, trust = PackedShares.of(cover, shares[shares > 0]), np.empty(0, np.float32)
    found, _ = odds_of_belonging(
        block.csr, block.side_of_rows, labels, *packed.arrays, trust, table, figures
    )
    for node, own in enumerate(labels):
        if not (weights := dense[node] * shares.any(axis=1)).any():
            continue
        friends, foes = np.maximum([weights, -weights], 0)
        scale = np.abs(weights).sum() / (weights @ weights) / variance
        rest = friends.sum() * base + foes @ shares * against
        alone = np.log(priors) + scale * (friends @ shares * gain + rest)
        half = np.log(priors) + scale * (friends @ shares * half_gain + rest / 2)
        is_rival = (np.abs(weights) @ shares > 0) & (np.arange(k) != own)
        others = max(priors[~is_rival].sum() - priors[own], 1e-300)
        unreached = np.log(others) + scale * friends.sum() * usual
        inside = logsumexp([alone[own], *(half[is_rival] + half[own] + pairs)])
        assert found[node] == pytest.approx(
            inside - logsumexp([unreached, *alone[is_rival]]), abs=1e-3
        )
