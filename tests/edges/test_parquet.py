from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest

import wdcmm_dask as wd
from tests.helpers import TWO_TRIANGLES, held, write

SOURCE, TARGET = [0, 1, 2, 2, 3, 4, 5], [1, 2, 0, 3, 4, 5, 3]


@pytest.fixture
def read():
    return lambda path, **options: wd.read_graph(path, **options)


@pytest.mark.parametrize(
    "ids",
    [
        pa.array([-(2**62), -7, 0, 5, 2**53 + 1, 2**62]),
        pa.array(range(6), pa.int8()),
        pa.array([2**64 - 6 + at for at in range(6)], pa.uint64()),
        pa.array(["", "007", "7", "NA", "é", "😀"]),
        pa.array([bytes([at]) * 16 for at in range(6)], pa.binary(16)),
        pa.array([float(2**50 + at) for at in range(6)]),
        pa.array([float(2**30 + 128 * at) for at in range(6)], pa.float32()),
        pa.array([Decimal(at) for at in range(6)], pa.decimal128(5, 2)),
        pa.array([Decimal(10**30 + at) for at in range(6)], pa.decimal128(38, 0)),
    ],
    ids=lambda ids: str(ids.type),
)
def test_ids_come_back_in_their_type(tmp_path, small_blocks, ids):
    path = write(tmp_path / "e", {"src": ids.take(SOURCE), "dst": ids.take(TARGET)})
    result = wd.detect(path, k=2, out=tmp_path / "out")
    assert pa.parquet.read_table(tmp_path / "out" / "memberships")["node"].combine_chunks() == ids
    assert result.to_pandas()["node"].tolist() == ids.to_pylist()
    assert result.modularity == pytest.approx(5 / 14)


@pytest.mark.parametrize("least", [0, -1])
def test_signed_beside_unsigned_ids_stay_exact(tmp_path, small_blocks, least):
    signed, unsigned = [least, 2**53, 2**53 + 1], [2**63, 2**64 - 2, 2**64 - 1]
    path = write(tmp_path / "e", {"src": signed, "dst": pa.array(unsigned, pa.uint64())})
    assert wd.detect(path, k=2).to_pandas()["node"].tolist() == signed + unsigned


def test_dictionaries_are_matched_by_value(read, tmp_path):
    for part, rows in enumerate([slice(0, 3), slice(3, 7)]):
        columns = {
            name: pa.array(ids[rows]).dictionary_encode() for name, ids in TWO_TRIANGLES.items()
        }
        write(tmp_path / f"{part}.parquet", columns)
    ids, matrix = held(read(tmp_path))
    assert (ids, matrix.sum(axis=1).tolist()) == (list("abcdef"), [2, 2, 3, 3, 2, 2])


@pytest.mark.parametrize(
    ("weights", "expected"),
    [
        ([3, -1], [3, -1]),
        ([True, True], [1, 1]),
        ([Decimal("1.25"), Decimal("-0.50")], [1.25, -0.5]),
        ([" 1e3", "-.5"], [1000, -0.5]),
    ],
)
def test_weights_of_any_numeric_type(read, tmp_path, weights, expected):
    _, matrix = held(read(write(tmp_path / "e", {"u": [0, 1], "v": [1, 2], "weight": weights})))
    np.testing.assert_allclose([matrix[0, 1], matrix[1, 2]], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("column", "values", "cause"),
    [
        ("weight", [1, 1, float("inf")], "invalid_weight"),
        ("weight", [1, 1, None], "invalid_weight"),
        ("weight", ["1", "1", "n/a"], "invalid_weight"),
        ("src", [0, 1, None], "missing_id"),
        ("src", [0, 1, float("nan")], "missing_id"),
    ],
)
def test_invalid_rows_are_refused_or_counted(read, tmp_path, column, values, cause):
    path = write(tmp_path / "e.parquet", {"src": [0, 1, 2], "dst": [1, 2, 0], column: values})
    with pytest.raises(wd.InputError, match=f"1 row has.*e.parquet.*{column}.*invalid='drop'"):
        read(path)
    graph = read(path, invalid="drop")
    assert (graph.edges, graph._open().input["dropped"][cause]) == (2, 1)


@pytest.mark.parametrize(
    ("names", "options", "expected"),
    [
        (["Weight", "DST", "Src"], {}, ["Src", "DST", "Weight"]),
        (["to", "from", "weight"], {"unweighted": True}, ["from", "to", None]),
        (["one", "weight", "other"], {}, ["one", "other", "weight"]),
        (["payee", "day", "payer"], {}, ["payer", "payee", None]),
        (["payer", "amount", "payee"], {"weight": "amount"}, ["payer", "payee", "amount"]),
        (["a", "b", "c"], {"source": "c", "target": "a"}, ["c", "a", None]),
    ],
)
def test_columns_are_found(read, tmp_path, names, options, expected):
    path = write(tmp_path / "e", dict(zip(names, [[1, 2], [3, 4], [5, 6]], strict=True)))
    assert list(read(path, **options)._open().input["columns"].values()) == expected


def test_a_table_whose_ids_are_named_may_have_other_numbers(read, tmp_path):
    graph = read(
        write(tmp_path / "e", TWO_TRIANGLES | {"amount": [5] * 7}), source="src", target="dst"
    )
    assert held(graph)[1].max() == 1
    assert "'amount', say so with --weight" in graph._open().warnings[0]


def test_a_spark_folder(read, tmp_path):
    write(tmp_path / "day=1" / "part-0", {"src": pa.array([0], pa.int32()), "dst": [1]})
    write(tmp_path / "day=2" / "part-0", {"src": [2**40], "dst": [1]})
    write(tmp_path / "day=2" / "part-1", {"src": [], "dst": []})
    (tmp_path / "_SUCCESS").touch()
    (tmp_path / "day=1" / ".part-0.crc").write_text("x")
    for location in (tmp_path, tmp_path / "*", [tmp_path / "day=1", tmp_path]):
        assert held(read(location))[0] == [0, 1, 2**40]
        assert held(read(location))[1].sum() == 4


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"src": [1], "dst": [2]}, "a.parquet holds text ids.*b.parquet holds integer ids"),
        (
            {"src": ["a"], "dst": ["b"], "weight": [2]},
            "b.parquet has the weight.*a.parquet has none",
        ),
        ({"x": [1], "y": [2], "z": [3]}, "its columns are 'x', 'y', 'z'"),
        ({"src": [1.5], "dst": [2.0]}, "such as 1.5"),
        ({"src": [[1]], "dst": [[2]]}, "cannot be a node id"),
    ],
)
def test_parts_that_do_not_fit(read, tmp_path, other, message):
    write(tmp_path / "a.parquet", TWO_TRIANGLES)
    write(tmp_path / "b.parquet", other)
    with pytest.raises(wd.InputError, match=message):
        read(tmp_path)


def test_a_truncated_part_is_named(read, tmp_path):
    path = write(tmp_path / "cut.parquet", TWO_TRIANGLES)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(wd.InputError, match=r"cut\.parquet"):
        read(tmp_path)
