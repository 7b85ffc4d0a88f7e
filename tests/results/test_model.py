import numpy as np
import pytest
import scipy.sparse as sp

import wdcmm_dask as wd
from tests.helpers import omega
from wdcmm_dask.membership.model import Model


def model_of(result):
    return Model.stored(result.run, result._contents.communities)


@pytest.mark.parametrize("options", [{"k": 3}, {"k": 3, "method": "scd"}, {"k": "many"}], ids=str)
@pytest.mark.parametrize("sides", [{}, {"directed": True}], ids=str)
def test_every_result_stores_the_volumes_of_its_shares(tmp_path, small_blocks, options, sides):
    edges, _ = wd.generate(nodes=600, k=3, negative=0.2, **sides)
    edges["weight"] *= 7.5
    wd.detect(edges, out=tmp_path, **options, **sides)
    result = wd.load(tmp_path)
    model, (ids, shares) = model_of(result), result.to_sparse()
    matrix = sp.coo_array((edges["weight"], (edges["source"], edges["target"])), (600, 600))
    matrices = [matrix, matrix.T] if sides else [matrix + matrix.T]
    rows = result.to_pandas().get("side", np.full(len(ids), "source"))
    for side, own, volumes in zip(("source", "target"), matrices, model.volumes, strict=False):
        for sign, found in zip((1, -1), volumes, strict=True):
            degrees = np.maximum(sign * own.toarray(), 0).sum(axis=1)[ids] * np.array(rows == side)
            np.testing.assert_allclose(found, degrees @ shares, rtol=1e-4)
    assert (len(model.volumes), model.unit) == (len(matrices), edges["weight"].abs().max())
    assert (model.rates is None) == (options["k"] == "many")
    if model.rates is not None:
        assert model.rates.min() >= 0
        np.testing.assert_allclose(model.rates[0] - model.rates[1], result.block_matrix, atol=1e-9)


def test_the_model_gives_the_mean_weights_again():
    mean, _ = omega(0.2)
    result = wd.detect(mean, k=3, self_loops="keep")
    model, shares = model_of(result), result.to_sparse()[1].toarray()
    theta = mean.sum(axis=1) / (shares @ model.weight_per_share()[0])
    fitted = (theta[:, None] * shares) @ model.rates[0] @ (theta[:, None] * shares).T
    np.testing.assert_allclose(fitted * mean.sum() / fitted.sum(), mean, rtol=0.02)
