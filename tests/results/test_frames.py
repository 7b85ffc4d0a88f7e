"""The pandas frames that a result gives."""

import dask.dataframe as dd
import pandas as pd
import pyarrow as pa
import pytest

import wdcmm_dask as wd


def cells(frame):
    return pa.Table.from_pandas(frame, preserve_index=False).to_pylist()


@pytest.mark.parametrize("ids", ["integers", "text", "fixed bytes"])
def test_every_frame_comes_back_from_parquet(ids, tmp_path):
    edges = pa.table(wd.generate(nodes=300, k=3)[0])
    for at in range(2 * (ids != "integers")):
        texts = [f"n{node:03}" for node in edges[at].to_pylist()]
        column = pa.array(texts, pa.string() if ids == "text" else pa.binary(4))
        edges = edges.set_column(at, edges.column_names[at], column)
    result = wd.detect(edges.slice(len(edges) // 2), levels=True)
    rows = result.to_pandas()
    for frame in (
        rows,
        pd.concat([rows[rows["communities"].list.len() == 1], rows]).merge(rows[["node"]]),
        rows.explode("communities", ignore_index=True),
        *(result.communities, result.tree, result.links, result.sweep, wd.history(result)),
        result.assign(edges),
        result.explain(rows["node"][0], edges),
    ):
        frame.to_parquet(tmp_path / "frame")
        assert len(frame)
        assert cells(pd.read_parquet(tmp_path / "frame")) == cells(frame)
    result.memberships.to_parquet(tmp_path / "lazy", write_index=False)
    assert cells(pd.read_parquet(tmp_path / "lazy")) == cells(rows)
    shuffled = dd.from_pandas(rows, npartitions=2).shuffle("community").compute()
    assert cells(shuffled.sort_index()) == cells(rows)
