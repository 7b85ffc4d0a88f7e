import doctest
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

import wdcmm_dask as wd


def planted_matrix(**sides):
    edges, truth = wd.generate(nodes=600, k=3, mixed=0, **sides)
    matrix = sp.csr_array((edges["weight"], (edges["source"], edges["target"])))
    matrix.resize(600, matrix.shape[1] if "bipartite" in sides else 600)
    rows = truth[truth["side"] == "source"] if "side" in truth else truth
    return matrix if sides else matrix + matrix.T, np.stack(rows["shares"]).argmax(axis=1)


@pytest.mark.sampled
@pytest.mark.parametrize("sides", [{}, {"bipartite": True}, {"directed": True}], ids=str)
@pytest.mark.parametrize("k", [3, "many"])
def test_it_stands_in_a_pipeline_under_cross_validation(sides, k):
    pipeline = make_pipeline(wd.WDCMM(k, **sides), LogisticRegression())
    assert (
        cross_val_score(pipeline, *planted_matrix(**sides), cv=3, error_score="raise").min() > 0.95
    )


@pytest.mark.parametrize("k", [3, "many"])
def test_new_rows_are_placed_and_an_empty_one_is_not(k):
    matrix = planted_matrix(bipartite=True)[0]
    model = pickle.loads(pickle.dumps(wd.WDCMM(k, bipartite=True).fit(matrix)))
    assert len(model.column_labels_) == model.column_shares_.shape[0] == matrix.shape[1]
    new = np.vstack([np.zeros(matrix.shape[1]), matrix[:50].toarray()])
    assert model.predict(new).tolist() == [-1, *model.labels_[:50]]
    assert model.predict(new[:1]).tolist() == [-1]
    assert abs(model.transform(new)[1:] - model.shares_[:50]).sum() / 50 < 0.1
    with pytest.raises(wd.InputError, match="features"):
        model.predict(new[:, 1:])


def test_a_pipeline_gives_frames():
    matrix, labels = planted_matrix()
    pipeline = make_pipeline(wd.WDCMM(), LogisticRegression()).set_output(transform="pandas")
    assert pipeline.fit(matrix, labels).score(matrix, labels) > 0.95
    assert list(pipeline[0].transform(matrix[:5])) == ["wdcmm0", "wdcmm1", "wdcmm2"]


def test_a_refit_with_one_side_forgets_the_columns():
    model = wd.WDCMM(3, directed=True).fit(planted_matrix(directed=True)[0])
    assert len(model.column_labels_) == 600
    model.set_params(directed=False).fit(planted_matrix()[0])
    assert not [name for name in vars(model) if name.startswith("column_")]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("bipartite", [False, True])
def test_it_passes_the_checks_of_scikit_learn_but_for_those_that_it_declares(
    bipartite, monkeypatch
):
    with monkeypatch.context() as patch:
        # Beside array-api-compat, which AnnData brings, scikit-learn 1.6 fails this import without.
        patch.setenv("SCIPY_ARRAY_API", "1")
        from sklearn.utils.estimator_checks import check_estimator
    model = wd.WDCMM(k="few" if bipartite else "auto", bipartite=bipartite)
    declared = model.expected_failed_checks
    outcomes = check_estimator(model, expected_failed_checks=declared, on_fail=None)
    failed = {
        each["check_name"]: each["exception"] for each in outcomes if each["status"] == "failed"
    }
    assert failed == {}
    assert {each["check_name"] for each in outcomes if each["status"] == "xfail"} == set(declared)


@pytest.mark.parametrize("item", [wd.WDCMM, wd.Result, wd.history])
def test_the_examples_in_the_docstrings_run(item):
    runner = doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(item, globs={}):
        runner.run(example)
    assert (runner.failures, runner.tries > 3) == (0, True)
