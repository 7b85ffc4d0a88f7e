from itertools import permutations

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

import wdcmm_dask as wd
from tests.helpers import TWO_TRIANGLES, error, planted, write
from wdcmm_dask.scoring.matching import best_pairs
from wdcmm_dask.scoring.scores import Agreement


def scores_of(found, true):
    covers = (sp.csr_array(1.0 * (each >= 1 / each.shape[1])) for each in (found, true))
    return Agreement.of(
        sp.csr_array(found), next(covers), sp.csr_array(true), next(covers)
    ).scores()


@given(seed=st.integers(0, 999), k=st.integers(2, 5), true_k=st.integers(2, 5))
def test_errors_equal_a_search_of_all_pairings(seed, k, true_k):
    rng = np.random.default_rng(seed)
    found, true = rng.dirichlet([0.3] * k, 30), rng.dirichlet([0.3] * true_k, 30)
    wide = [np.pad(each, [(0, 0), (0, max(k, true_k) - each.shape[1])]) for each in (found, true)]
    gaps = np.abs([wide[0][:, order] - wide[1] for order in permutations(range(max(k, true_k)))])
    scores = scores_of(found, true)
    assert scores["hamming"] == pytest.approx(gaps.sum(axis=(1, 2)).min() / 30)
    assert scores["hamming_induced"] == pytest.approx(gaps.sum(axis=1).max(axis=1).min() / 30)
    least = np.linalg.norm(gaps, axis=(1, 2)).min()
    assert scores["relative"] == pytest.approx(least / np.linalg.norm(true))


def test_the_overlapping_nmis_equal_mcdaids_program():
    found = np.array([[1, 0]] * 4 + [[0.5, 0.5]] * 2 + [[0, 1]] * 4)
    scores = scores_of(found, np.repeat(np.eye(2), 5, axis=0))
    assert [scores["onmi_lfk"], scores["onmi_max"]] == pytest.approx([0.6191, 0.6100], abs=5e-5)


@pytest.fixture
def triangles(tmp_path):
    """A result whose shares are 1 for the triangle that a node is in."""
    edges = {name: ids[:3] + ids[4:] for name, ids in TWO_TRIANGLES.items()}
    return wd.detect(pd.DataFrame(edges), k=2, method="scd")


HARD = {"node": list("fedcbaz"), "community": list("yyyxxxx")}
FRACTIONAL = {"node": list("aabde"), "community": [7, 9, 7, 9, 9], "share": [0.75, 0.25, 1, 1, 1]}


@pytest.mark.parametrize(
    ("truth", "hamming", "counts"),
    [
        (pd.DataFrame(HARD), 0, (6, 0, 1)),
        (dict(zip(*HARD.values(), strict=True)), 0, (6, 0, 1)),
        ([set("abcd"), set("def")], 1 / 6, (6, 0, 0)),
        (pd.DataFrame({"node": list("abd"), "communities": [[0], [], [0, 1]]}), 1 / 2, (2, 4, 0)),
        (pd.DataFrame(FRACTIONAL), 0.5 / 4, (4, 2, 0)),
        (pd.DataFrame(FRACTIONAL).rename(columns={"share": "Weight"}), 0.5 / 4, (4, 2, 0)),
        ({"a": [0.1, 0.9], "d": [1.0, 0.0]}, 0.1, (2, 4, 0)),
        (pd.DataFrame({"node": list("ad"), "shares": [[0.1, 0.9], [1, 0]]}), 0.1, (2, 4, 0)),
    ],
)
def test_a_truth_is_matched_by_id(triangles, truth, hamming, counts):
    scores = wd.score(triangles, truth)
    assert scores["hamming"] == pytest.approx(hamming, abs=1e-6)
    assert (scores["nodes"], scores["only_in_result"], scores["only_in_truth"]) == counts


def test_a_truth_in_a_file(triangles, tmp_path):
    pd.DataFrame(FRACTIONAL).to_csv(tmp_path / "truth.csv", index=False)
    (tmp_path / "labels").write_text("a 1\nb 1\nd 2\ne 1\n")
    expected = wd.score(triangles, pd.DataFrame(FRACTIONAL))
    assert wd.score(triangles, tmp_path / "truth.csv") == expected
    assert wd.score(triangles, write(tmp_path / "truth", FRACTIONAL)) == expected
    triangles.to_pandas()[["node", "shares"]].to_csv(tmp_path / "lists.csv", index=False)
    with pytest.raises(wd.InputError, match="need Parquet"):
        wd.score(triangles, tmp_path / "lists.csv")
    triangles.save(tmp_path / "result")
    assert wd.score(triangles, tmp_path / "result")["onmi_max"] == 1
    assert wd.score(triangles, tmp_path / "labels")["hamming"] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("truth", "message"),
    [
        ({"q": 1}, "none of the result's nodes"),
        ({1: 1}, "text ids"),
        (pd.DataFrame(FRACTIONAL).rename(columns={"share": "part"}), "call it 'share'"),
        (pd.DataFrame({"node": ["a"], "shares": [1.0]}), "holds no lists"),
        (pd.DataFrame({"id": ["a"], "label": [1]}), "They need 'node'"),
        (pd.DataFrame({"node": ["a"], "community": [1], "share": [-1]}), "from 0 up"),
    ],
)
def test_a_truth_that_does_not_fit(triangles, truth, message):
    with pytest.raises(wd.InputError, match=message):
        wd.score(triangles, truth)


def test_blocks_on_worker_processes_add_up(processes, tmp_path, small_blocks):
    columns, truth = planted(nodes=500, k=5, degree=80)
    result = wd.detect(write(tmp_path / "e", columns), k=5, client=processes)
    assert wd.score(result, truth)["hamming"] == pytest.approx(error(result, truth), rel=1e-4)
    with pytest.raises(wd.InputError, match="changed places"):
        wd.score(result, truth.T)
    itself = wd.score(result, result)
    assert [itself[name] for name in ("hamming", "onmi_lfk")] == pytest.approx([0, 1], abs=1e-6)


@given(
    seed=st.integers(0, 10**6),
    shape=st.tuples(st.integers(1, 40), st.integers(1, 40)),
    density=st.sampled_from([0.03, 0.2, 1]),
    most=st.sampled_from([2, 1000]),
)
def test_the_best_pairs_weigh_what_a_dense_assignment_does(seed, shape, density, most):
    rng = np.random.default_rng(seed)
    gains = rng.integers(1, most + 1, shape) * (rng.random(shape) < density)
    rows, columns = best_pairs(sp.coo_array(gains))
    assert len(set(rows)) == len(set(columns)) == np.count_nonzero(gains[rows, columns])
    assert gains[rows, columns].sum() == gains[linear_sum_assignment(gains, maximize=True)].sum()
