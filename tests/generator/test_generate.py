import math

import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse as sp
from scipy import stats

import wdcmm_dask as wd
from wdcmm_dask.engine.runner import Runner
from wdcmm_dask.generator import drawing
from wdcmm_dask.generator.recipe import Recipe
from wdcmm_dask.spec.options import CHOICES

# For each distribution: its parameter, a scale for the means, and its variance at the mean m.
LAWS = {
    "poisson": (None, 3, lambda m: m),
    "bernoulli": (None, 1, lambda m: m * (1 - m)),
    "binomial": (4, 3, lambda m: m * (1 - m / 4)),
    "negative-binomial": (3, 3, lambda m: m + m**2 / 3),
    "geometric": (None, 20, lambda m: m**2 - m),
    "signed": (None, 1, lambda m: 1 - m**2),
    "normal": (2, 3, lambda m: 2 + 0 * m),
    "uniform": (1, 3, lambda m: (m - 1) ** 2 / 3),
    "laplace": (2, 3, lambda m: 8 + 0 * m),
    "logistic": (2, 3, lambda m: 4 * math.pi**2 / 3 + 0 * m),
    "exponential": (None, 3, lambda m: m**2),
    "gamma": (3, 3, lambda m: m**2 / 3),
    "beta": (3, 0.9, lambda m: m * (1 - m) ** 2 / (4 - m)),
    "lognormal": (0.4, 3, lambda m: m**2 * math.expm1(0.16)),
    "pareto": (9, 3, lambda m: m**2 / 63),
    "weibull": (3, 3, lambda m: m**2 * (math.gamma(5 / 3) / math.gamma(4 / 3) ** 2 - 1)),
}
BLOCKS = np.array([[1, 0.3], [0.3, 1]])


def drawn(**options):
    """The upper triangle, and Π."""
    edges, truth = map(pa.concat_tables, drawing.draw(Recipe(**options), Runner()))
    source, target, weight = map(np.array, edges.columns)
    assert len({*zip(source, target, strict=True)}) == len(source)
    upper = sp.coo_array((weight, (source, target)), (len(truth),) * 2).toarray()
    assert not np.tril(upper, -1).any()
    return upper, np.stack(truth["shares"].to_numpy())


def given_model(nodes, least_theta=0.5):
    rng = np.random.default_rng(0)
    shares, theta = rng.dirichlet([0.3, 0.3], nodes), rng.uniform(least_theta, 1, nodes)
    rows = shares * theta[:, None]
    return {"shares": shares, "block_matrix": BLOCKS, "theta": theta}, rows @ BLOCKS @ rows.T


def assert_moments(upper, means, variance):
    """Within five standard errors, among the small, the middling and the large means."""
    pairs = np.triu_indices(len(upper), 1)
    values, means = upper[pairs], means[pairs]
    for third in np.array_split(np.argsort(means), 3):
        errors = values[third] - means[third]
        for residuals in (errors, errors**2 - variance(means[third])):
            assert abs(residuals.mean()) < 5 * stats.sem(residuals)


@pytest.mark.parametrize("name", CHOICES["distribution"])
def test_every_distribution_has_the_mean_omega_and_its_own_variance(monkeypatch, name):
    monkeypatch.setattr(drawing, "TILE_EDGES", 50_000)
    (parameter, scale, variance), (model, omega) = LAWS[name], given_model(600)
    upper, _ = drawn(**model, distribution=name, parameter=parameter, scale=scale)
    assert_moments(upper, scale * omega, variance)


@pytest.mark.parametrize("name", CHOICES["distribution"][:4])
def test_sparse_counts_with_hubs_have_them_too(monkeypatch, name):
    monkeypatch.setattr(drawing, "TILE_EDGES", 50_000)
    model, _ = given_model(1200)
    model["theta"] = np.linspace(0.4, 1, 1200) ** 2.5 * LAWS[name][1] ** 0.2
    rows = model["shares"] * model["theta"][:, None]
    upper, _ = drawn(**model, distribution=name, parameter=LAWS[name][0])
    assert_moments(upper, rows @ BLOCKS @ rows.T, LAWS[name][2])


@pytest.mark.parametrize(("name", "scale"), [("normal", 1), ("poisson", 0.1)])
def test_a_mask_removes_pairs_at_random(name, scale):
    model, omega = given_model(800)
    upper, _ = drawn(**model, distribution=name, scale=scale, mask=0.4)
    own = (lambda m: 1) if name == "normal" else (lambda m: m)
    assert_moments(upper, 0.4 * scale * omega, lambda m: 0.4 * own(m / 0.4) + 1.5 * m**2)


def test_a_given_mask_and_self_loops():
    mask = sp.random_array((50, 50), density=0.1, random_state=0)
    upper, _ = drawn(**given_model(50)[0], distribution="gamma", mask=mask, self_loops="keep")
    np.testing.assert_array_equal(upper > 0, np.triu((mask + mask.T).toarray() + np.eye(50)) > 0)


@pytest.mark.parametrize("name", ["poisson", "bernoulli", "lognormal"])
def test_simple_options(name):
    upper, shares = drawn(nodes=2000, k=5, degree=12, mixed=0.2, distribution=name)
    assert 2 * np.count_nonzero(upper) / 2000 == pytest.approx(12, rel=0.04)
    assert (shares.max(axis=1) < 1).mean() == pytest.approx(0.2, abs=0.03)


def test_negative_edges_join_different_communities():
    upper, shares = drawn(nodes=2000, mixed=0, negative=0.3, hubs=3)
    assert -upper[upper < 0].sum() / np.abs(upper).sum() == pytest.approx(0.3, abs=0.015)
    assert not (shares @ shares.T)[upper < 0].any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"distribution": "bernoulli", "hubs": 1.1}, r"bernoulli.*in \[0, 1\]"),
        ({"between": -0.2}, r"mean is -0.2.*poisson.*in \[0,"),
        ({"distribution": "geometric"}, r"geometric.*in \[1,"),
        ({"distribution": "beta", "between": 0}, r"beta.*in \(0, 1\)"),
        ({"distribution": "signed", "scale": 3}, r"in \[-1, 1\]"),
        ({"distribution": "pareto", "parameter": 2}, "above 2"),
        ({"parameter": 2}, "has no `parameter`"),
        ({"distribution": "normal", "negative": 0.2}, "negative `between`"),
        ({"degree": "many"}, "Use a number"),
        ({"degree": 5, "scale": 2}, "Give one"),
        ({"nodes": 10**9, "degree": 10**4}, "the limit is"),
        ({"shares": np.eye(2), "k": 2}, "simple options"),
        ({"shares": np.eye(2)}, "`block_matrix`: it is missing"),
        ({"shares": np.ones((2, 2)), "block_matrix": BLOCKS}, "sum of 1"),
        ({"shares": np.eye(3), "block_matrix": BLOCKS}, "3 by 3"),
    ],
)
def test_a_refusal_leaves_nothing(tmp_path, options, message):
    with pytest.raises(wd.InputError, match=message):
        wd.generate(tmp_path / "graph", **options)
    assert list(tmp_path.iterdir()) == []


def test_any_cluster_draws_the_same_graph(processes, anywhere, monkeypatch):
    monkeypatch.setattr(drawing, "TILE_EDGES", 4000)
    frames = wd.generate(negative=0.1, seed=5)
    folders = wd.generate(anywhere, negative=0.1, seed=5, client=processes)
    for frame, folder in zip(frames, folders, strict=True):
        store, path = fsspec.core.url_to_fs(folder)
        assert frame.astype(str).equals(pd.read_parquet(path, filesystem=store).astype(str))


def test_a_graph_is_replaced_only_on_request_and_only_by_a_whole_one(tmp_path):
    edges, _ = wd.generate(tmp_path)
    first = pd.read_parquet(edges)
    with pytest.raises(wd.InputError, match="overwrite=True"):
        wd.generate(tmp_path)
    with pytest.raises(wd.InputError, match="must lie in"):
        wd.generate(tmp_path, overwrite=True, distribution="geometric")
    assert pd.read_parquet(edges).equals(first)
    (tmp_path / "edges" / "mine.parquet").touch()
    with pytest.raises(wd.InputError, match="will not be replaced"):
        wd.generate(tmp_path, overwrite=True)


def test_the_draft_of_a_killed_job_goes_on_the_retry(tmp_path):
    (tmp_path / ".wdcmm-0123456789ab" / "edges").mkdir(parents=True)
    wd.generate(tmp_path)
    assert sorted(each.name for each in tmp_path.iterdir()) == ["edges", "truth"]


def test_many_communities_follow_their_recipe():
    recipe = {"nodes": 20_000, "degree": 10, "stray": 0.3, "negative": 0.2, "most": 3}
    edges, truth = wd.generate(k="many", sizes="10:40", **recipe)
    own = truth.set_index("node")["communities"].map(set)
    assert own.map(len).value_counts(normalize=True).sort_index().tolist() == pytest.approx(
        [0.7, 0.15, 0.15], abs=0.02
    )
    sizes = truth["communities"].explode().value_counts()
    assert (sizes.quantile(0.01), sizes.max()) == pytest.approx((10, 40), abs=1)
    np.testing.assert_allclose(truth["community_shares"].map(sum), 1, atol=1e-6)
    positive = edges[edges["weight"] > 0]
    assert (len(positive), len(edges)) == pytest.approx((100_000, 125_000), rel=0.05)
    ends = zip(own[positive["source"]], own[positive["target"]], strict=True)
    assert np.mean([one.isdisjoint(other) for one, other in ends]) == pytest.approx(0.31, abs=0.02)
