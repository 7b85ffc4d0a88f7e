"""Spark's INT96 times, among which 9999-12-31 stands for "no end"."""

from datetime import datetime

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake

import wdcmm_dask as wd
from tests.edges.test_logged import leaves, star
from tests.helpers import TWO_TRIANGLES, write

ENDS = [datetime(9999, 12, 31), datetime(2020, 1, 1), datetime(1, 1, 2)]
AS_SPARK = {"use_deprecated_int96_timestamps": True, "store_schema": False}


@pytest.mark.parametrize("padding", [0, 300_000])
@pytest.mark.parametrize("store_schema", [False, True])
def test_a_filter_sees_the_true_year(tmp_path, padding, store_schema):
    for at in range(3):
        rows = star(range(3 * at, 3 * at + 3), until=ENDS, note=[bytes(padding)] * 3)
        options = AS_SPARK | {"store_schema": store_schema, "use_dictionary": False}
        write(tmp_path / f"{at}.parquet", rows, compression=None, **options)
    assert leaves(tmp_path, filter="until>2026-01-01") == [0, 3, 6]
    assert leaves(tmp_path, filter="until=9999-12-31") == [0, 3, 6]
    assert leaves(tmp_path, filter="until<1000-01-01") == [2, 5, 8]


def test_a_file_with_times_beside_a_folder_of_their_name(tmp_path):
    write(tmp_path / "until=2030-01-01" / "a.parquet", star([7]))
    write(tmp_path / "until=2030-01-01" / "b.parquet", star(range(3), until=ENDS), **AS_SPARK)
    assert leaves(tmp_path, filter="until>2026-01-01") == [0, 7]


def test_a_delta_table(tmp_path):
    write_deltalake(tmp_path, rows := star(range(3), until=ENDS))
    pq.write_table(rows, next(tmp_path.glob("*.parquet")), **AS_SPARK)
    assert leaves(tmp_path, filter="until>2026-01-01") == [0]


def test_a_table_of_nodes(tmp_path):
    table = pa.table({"node": list("abcdef"), "until": ENDS[:1] * 3 + ENDS[1:2] * 3})
    nodes = write(tmp_path / "nodes.parquet", table, **AS_SPARK)
    result = wd.detect(pa.table(TWO_TRIANGLES), k=2, nodes=nodes, label="until")
    assert [label[:4] for label in result.to_pandas()["label"]] == ["9999"] * 3 + ["2020"] * 3
