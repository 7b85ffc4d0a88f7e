"""Parquet and Delta, as other tools write them."""

import json
import sys

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

import wdcmm_dask as wd
from tests.helpers import read_here, weights_of, write
from wdcmm_dask.edges import pieces
from wdcmm_dask.edges.plan import plan_reading
from wdcmm_dask.options import ReadOptions
from wdcmm_dask.runner import InlineRunner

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


def test_deleted_rows_of_a_delta_table_stay_deleted(anywhere):
    options = {"aws_allow_http": "true"} if anywhere.startswith("s3") else None
    write_deltalake(table := f"{anywhere}/t", pa.table(ROWS), storage_options=options)
    DeltaTable(table, storage_options=options).delete("src = 'a'")
    assert weights_of(read_here(table)) == {("b", "c"): 2, ("c", "d"): 3}


@pytest.mark.parametrize("part", ["t/day=x%20y", "t/*/*.parquet", "t/*", "*", "."])
def test_a_delta_table_is_never_read_as_plain_parquet(tmp_path, part):
    as_delta(tmp_path / "t")
    with pytest.raises(wd.InputError, match="Delta table, whose files include deleted rows"):
        read_here(tmp_path / part)


def test_a_delta_table_without_the_extra(tmp_path, monkeypatch):
    as_delta(tmp_path)
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(wd.InputError, match="`delta` extra"):
        read_here(tmp_path)


def test_a_delta_table_with_deletion_vectors_is_read_only_while_it_has_none(tmp_path):
    write_deltalake(tmp_path, pa.table(ROWS), configuration={"delta.enableDeletionVectors": "true"})
    assert weights_of(read_here(tmp_path)) == EXPECTED
    (log,) = tmp_path.glob("_delta_log/*.json")
    actions = [json.loads(line) for line in log.read_text().splitlines()]
    # The Delta protocol's inline form of a bitmap that holds row 0.
    row_0 = "^Bg9^0rr910000000000iXQKl0rr91000005c8Xg00000"
    vector = {"storageType": "i", "pathOrInlineDv": row_0, "sizeInBytes": 34, "cardinality": 1}
    next(each["add"] for each in actions if "add" in each)["deletionVector"] = vector
    log.write_text("\n".join(map(json.dumps, actions)))
    with pytest.raises(wd.InputError, match="uses deletionVectors"):
        read_here(tmp_path)


def test_a_table_partitioned_by_its_weight_is_refused(tmp_path):
    ROWS.to_parquet(tmp_path / "t", partition_cols=["weight"])
    with pytest.raises(wd.InputError, match="in its folder's name"):
        read_here(tmp_path / "t")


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
        plan = plan_reading(tmp_path / name, ReadOptions(), InlineRunner())
        assert 4 <= len(plan.chunks) <= 8
        assert plan.chunk_rows <= 110_000
        assert read_here(tmp_path / name).edges == edges


def test_the_infinite_weights_of_a_published_graph(graphs):
    path = graphs / "large" / "cond-mat-2005.parquet"
    with pytest.raises(wd.InputError, match=r"2 rows have.*weight=inf"):
        read_here(path)
    assert read_here(path, invalid="drop").input["dropped"]["invalid_weight"] == 2


def test_a_table_inside_an_iceberg_folder_is_refused(tmp_path):
    write(tmp_path / "data" / "0.parquet", ROWS)
    (tmp_path / "metadata").mkdir()
    (tmp_path / "metadata" / "v1.metadata.json").write_text("{}")
    with pytest.raises(wd.InputError, match="Iceberg"):
        read_here(tmp_path / "data")
