"""Parquet and Delta, as other tools write them."""

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from deltalake import write_deltalake

import wdcmm_dask as wd
from tests.helpers import read_here, weights_of
from wdcmm_dask.edges import pieces
from wdcmm_dask.edges.plan import plan_reading
from wdcmm_dask.engine.runner import Runner
from wdcmm_dask.spec.options import ReadOptions

ROWS = pd.DataFrame(
    {"src": list("abc"), "dst": list("bcd"), "weight": [1.5, 2, 3], "day": ["x y", "x y", "z:%"]},
    index=[7, 3, 5],
)
EXPECTED = {("a", "b"): 1.5, ("b", "c"): 2, ("c", "d"): 3}


def by_duckdb(path):
    database = duckdb.connect()
    database.register("edges", pa.table(ROWS))
    columns = "src, dst, weight::decimal(9, 2) as weight, day"
    database.sql(
        f"copy (select {columns} from edges) to '{path}' (format parquet, partition_by day)"
    )


def by_polars(path):
    frame = pl.from_pandas(ROWS).with_columns(pl.col("src").cast(pl.Categorical))
    frame.write_parquet(path, partition_by="day")


def by_pandas(path):
    ROWS.astype({"dst": "category"}).to_parquet(path, partition_cols=["day"])


def as_delta(path):
    write_deltalake(path, pa.table(ROWS), partition_by=["day"])


@pytest.mark.parametrize("writer", [by_duckdb, by_polars, by_pandas, as_delta])
def test_partitioned_tables(tmp_path, writer):
    writer(table := tmp_path / "my table")
    assert weights_of(read_here(table)) == EXPECTED
    assert weights_of(read_here(table, filter="day=z:%")) == {("c", "d"): 3}


@pytest.mark.parametrize("form", ["parquet", "csv"])
def test_one_large_file_and_many_tiny_ones_make_a_few_bounded_tasks(tmp_path, monkeypatch, form):
    monkeypatch.setattr(pieces, "CHUNK_ROWS", 100_000)
    monkeypatch.setattr("wdcmm_dask.edges.parquet.CHUNK_ROWS", 100_000)
    monkeypatch.setattr("wdcmm_dask.edges.text.source.SPAN_BYTES", 100_000)
    frame = pd.DataFrame({"u": range(10**6, 1_400_000), "v": 0})
    getattr(frame, f"to_{form}")(tmp_path / "large", index=False)
    (tmp_path / "tiny").mkdir()
    for at in range(100):
        getattr(frame[at : at + 1], f"to_{form}")(tmp_path / "tiny" / str(at), index=False)
    for name, edges in (("large", 400_000), ("tiny", 100)):
        plan = plan_reading(tmp_path / name, ReadOptions(), Runner())
        assert 2 <= len(plan.chunks) <= 4
        assert max(sum(piece.rows for piece in chunk) for chunk in plan.chunks) <= 210_000
        assert read_here(tmp_path / name).edges == edges


def test_the_infinite_weights_of_a_published_graph(graphs):
    path = graphs / "large" / "cond-mat-2005.parquet"
    with pytest.raises(wd.InputError, match=r"2 rows have.*weight=inf"):
        read_here(path)
    assert read_here(path, invalid="drop").input["dropped"]["invalid_weight"] == 2
