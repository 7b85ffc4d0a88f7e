"""Where a column lives, in the file or in the path, never changes which rows pass."""

import datetime as dt
import operator
import random
import re

import dask.dataframe as dd
import pandas as pd
import pyarrow as pa
import pytest
from deltalake import write_deltalake

import wdcmm_dask as wd
from tests.helpers import held, read_here, weights_of, write
from wdcmm_dask.storage.place import Place

MIDNIGHT = dt.datetime(2026, 1, 2)
TIMES = [MIDNIGHT + dt.timedelta(seconds=s) for s in (-46_800, 0, 0.25, 36_000, 39_600, 86_400)]
POOLS = {
    "integer": (pa.int64(), [-10, -2, 0, 2, 9, 10, 100]),
    "text": (pa.string(), ["01", "1", "10", "9", "a b", "B", "é", "x:y", "true", "2026-01-02"]),
    "date": (pa.date32(), [dt.date(2025, 12, 31), dt.date(2026, 1, 2), dt.date(2026, 1, 10)]),
    "time": (pa.timestamp("us"), TIMES),
    "zoned": (pa.timestamp("us", "UTC"), [time.replace(tzinfo=dt.UTC) for time in TIMES]),
    "truth": (pa.bool_(), [False, True]),
}
COMPARISONS = dict(
    zip(["=", "!=", "<", "<=", ">", ">="], ["eq", "ne", "lt", "le", "gt", "ge"], strict=True)
)


def as_spark(table, path, by):
    def spelled(value):
        if value is None:
            return "__HIVE_DEFAULT_PARTITION__"
        if isinstance(value, dt.datetime):
            value = re.sub(r"\.?0*$", "", f"{value:%Y-%m-%d %H:%M:%S.%f}", count=1)
        text = str(value).lower() if isinstance(value, bool) else str(value)
        return re.sub("[:%/=]", lambda char: f"%{ord(char[0]):02X}", text)

    for at, row in enumerate(table.to_pylist()):
        folder = "/".join(f"{name}={spelled(row[name])}" for name in by)
        write(path / folder / f"part-{at}.parquet", table.slice(at, 1).drop_columns(by))


def as_pandas(table, path, by):
    table.to_pandas().to_parquet(path, partition_cols=by, index=False)


def as_dask(table, path, by):
    dd.from_pandas(table.to_pandas(), npartitions=1).to_parquet(
        path, partition_on=by, write_index=False, compute_kwargs={"scheduler": "sync"}
    )


def as_delta(table, path, by):
    write_deltalake(path, table, partition_by=by)


def as_delta_folders(table, path, by):
    as_delta(table, path, by)
    Place.at(path / "_delta_log").remove()


def passing(edges, filters):
    try:
        return held(read_here(edges, filter=filters, unweighted=True))[0][1:]
    except wd.InputError as error:
        if "--filter" not in str(error) or "compares" in str(error):
            raise
        return []


def literal(value, rng):
    if not isinstance(value, dt.datetime):
        return (
            rng.choice([str, lambda each: str(each).lower()])(value) if value in (0, 1) else value
        )
    naive = value.replace(tzinfo=None)
    return naive.date() if naive.time() == dt.time() else naive.isoformat(rng.choice("T "))


@pytest.mark.parametrize("writer", [as_spark, as_pandas, as_dask, as_delta, as_delta_folders])
@pytest.mark.parametrize("seed", range(6))
def test_flat_and_partitioned_tables_give_the_same_rows(tmp_path, writer, seed):
    rng = random.Random(f"{seed} {writer.__name__}")
    by = [list(POOLS)[seed], rng.choice([name for name in POOLS if name != list(POOLS)[seed]])]
    columns = {name: rng.choices([*POOLS[name][1], None], k=12) for name in by}
    # Nothing in a path could tell text from numbers if it were all numerals.
    columns.get("text", [0])[0] = "B"
    typed = {name: pa.array(values, POOLS[name][0]) for name, values in columns.items()}
    table = pa.table({"src": [-1] * 12, "dst": range(12), **typed})
    write(tmp_path / "flat", table, row_group_size=3)
    writer(table, tmp_path / "parted", by)

    for _ in range(12):
        conditions = [
            (name, rng.choice(list(COMPARISONS)), rng.choice(POOLS[name][1]))
            for name in rng.sample(by, rng.randint(1, 2))
        ]
        filters = [f"{name}{sign}{literal(value, rng)}" for name, sign, value in conditions]
        expected = [
            row
            for row in range(12)
            if all(
                (own := columns[name][row]) is not None
                and getattr(operator, COMPARISONS[sign])(own, value)
                for name, sign, value in conditions
            )
        ]
        found = [passing(tmp_path / form, filters) for form in ("flat", "parted")]
        assert found == [expected, expected], filters


@pytest.mark.parametrize(
    ("folders", "condition", "expected"),
    [
        (["day=2026-01-02 00:00:00", "day=2026-01-03 00:00:00"], "day<=2026-01-02", [0]),
        (["t=2026-01-01 10%3A00%3A00", "t=2026-01-01 11%3A00%3A00"], "t<2026-01-01T10:30:00", [0]),
        (["t=2026-01-01 10:00:00+02:00", "t=2026-01-01 11:00:00+02:00"], "t<2026-01-01T11:00", [0]),
        (["t=2026-01-01 10:00:00+02:00", "t=2026-01-01 12:00:00+02:00"], "t>2026-01-01T09Z", [1]),
        (["active=True", "active=False"], "active!=true", [1]),
        (["month=01", "month=10"], "month<3", [0]),
        (["code=01", "code=1"], "code=1", [1]),
        (["day=2025-12-31", "day=2026-01-02"], "day>=2026-01", [1]),
        (["n=1", "n=2"], "n!=none", [0, 1]),
        (["n=1.0", "n=nan", "n=10.0"], "n!=1", [2]),
        (["a=1/b=10", "a=1/b=9", "a=2/b=x"], ["a=1", "b<9"], [0]),
    ],
)
def test_spellings(tmp_path, folders, condition, expected):
    for at, folder in enumerate(folders):
        write(tmp_path / folder / "part", {"src": [-1], "dst": [at]})
    for edges in (tmp_path, tmp_path / "**" / "part", list(tmp_path.rglob("part"))):
        assert passing(edges, condition) == expected


def test_a_date_that_is_not_iso_is_refused(tmp_path):
    write(tmp_path / "day=2026-01-10" / "part", {"src": [1], "dst": [2]})
    with pytest.raises(wd.InputError, match="whose type is date32"):
        read_here(tmp_path, filter="day<2026-1-5")


@pytest.mark.parametrize("form", ["parquet", "csv"])
def test_a_files_own_column_comes_before_its_folder(tmp_path, form):
    for at, day in enumerate(["2026-01-09", "2026-01-01"]):
        frame = pd.DataFrame({"src": -1, "dst": [at, 5], "day": ["2026-01-01", "2026-01-09"]})
        (folder := tmp_path / f"day={day}").mkdir()
        getattr(frame, f"to_{form}")(folder / "part", index=False)
    assert passing(tmp_path / "day=2026-01-09" / "part", "day<2026-01-05") == [0]
    assert passing(tmp_path, "day<2026-01-05") == [0, 1]


def test_folders_are_still_skipped_where_the_files_repeat_them(tmp_path):
    write(tmp_path / "day=1" / "part", {"src": [-1], "dst": [0], "day": [1]})
    (tmp_path / "day=2").mkdir()
    (tmp_path / "day=2" / "part.parquet").write_text("never opened")
    assert passing(tmp_path, "day=1") == [0]


@pytest.mark.parametrize(
    ("sources", "target", "expected"),
    [
        (["01", "1"], "1", {("01", "1")}),
        (["01", "1"], 2, {("01", "2"), ("1", "2")}),
        (["01", "02"], 1, {("01", "1"), ("02", "1")}),
        (["1", "10"], 2, {(1, 2), (2, 10)}),
        (["1", "10"], "a", {("1", "a"), ("10", "a")}),
    ],
)
def test_a_folder_as_an_id(tmp_path, sources, target, expected):
    for source in sources:
        write(tmp_path / f"source={source}" / "part", {"target": [target]})
    assert set(weights_of(read_here(tmp_path))) == expected


def test_folders_as_both_ids_and_as_the_weight(tmp_path):
    frame = pd.DataFrame({"payer": [1, 2], "payee": [2, 3], "amount": [1.5, -2], "note": "x"})
    roles = {"source": "payer", "target": "payee", "weight": "amount"}
    for at, by in enumerate([["amount"], ["payer", "payee"], ["payer", "payee", "amount"]]):
        frame.to_parquet(tmp_path / str(at), partition_cols=by)
        assert weights_of(read_here(tmp_path / str(at), **roles)) == {(1, 2): 1.5, (2, 3): -2}
    (folder := tmp_path / "text" / "weight=2.5").mkdir(parents=True)
    (folder / "e.csv").write_text("u,v\n1,2\n")
    assert weights_of(read_here(folder.parent)) == {(1, 2): 2.5}


@pytest.mark.parametrize(
    ("values", "condition"),
    [
        (pa.array([1, 2**64 - 1], pa.uint64()), "x>5"),
        (pa.array([0, 2**31 - 1], pa.date32()), "x>2026-01-01"),
        (pa.array([-(2**63) + 1, 2**63 - 1], pa.timestamp("us")), "x>2026-01-01"),
        (pa.array([None, 1], pa.int8()), "x<1000"),
    ],
)
def test_values_at_the_ends_of_their_type(tmp_path, values, condition):
    assert passing(
        write(tmp_path / "e", {"src": [-1, -1], "dst": [0, 1], "x": values}), condition
    ) == [1]


@pytest.mark.parametrize(
    ("filters", "nodes"),
    [
        (["day>=2026-01-02"], [2, 10]),
        (["hour<10"], [1, 2]),
        (["day != 2026-01-02", "Hour>1"], [10]),
        (["region='a b'", "hour>1"], [2, 10]),
    ],
)
@pytest.mark.sampled
def test_partitions_that_fail_a_filter_are_never_opened(anywhere, filters, nodes):
    for hour in (1, 2, 10):
        folder = f"{anywhere}/day=2026-01-{hour:02}/hour={hour}/region=a%20b"
        write(f"{folder}/part", {"src": [0], "dst": [hour]})
        if hour not in nodes:
            Place.at(f"{folder}/part").write(b"not Parquet")
    for edges in (anywhere, f"{anywhere}/*/*/*/part"):
        assert held(wd.read_graph(edges, filter=filters))[0] == [0, *nodes]


DAYS = [dt.datetime(2026, 1, day) for day in range(1, 7)]


@pytest.mark.parametrize(
    ("values", "condition", "rows_read"),
    [
        (pa.array(range(6)), "x>=3", 4),
        (pa.array(range(6)), "x>2.5", 4),
        (pa.array(list("abcdef")), "x > c", 4),
        (pa.array(DAYS).cast(pa.date32()), "x>=2026-01-04", 4),
        (pa.array(DAYS, pa.timestamp("us", "UTC")), "x>=2026-01-04", 4),
        (pa.array(DAYS, pa.timestamp("ns")), "x>2026-01-03T12:00", 4),
        (pa.array([f"{day:%F}T00:00" for day in DAYS]), "x>2026-01-03 12:00", 4),
        (pa.array([0, None, 1, 7, 7, 7]), "x=7", 4),
        (pa.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6]), "x>0.35", 4),
        (pa.array(list("aaabbb")).dictionary_encode(), "x!=a", 6),
    ],
)
def test_filters_on_columns(tmp_path, values, condition, rows_read):
    columns = {"src": [-1] * 6, "dst": list(range(6)), "x": values}
    graph = wd.read_graph(write(tmp_path / "e", columns, row_group_size=2), filter=condition)
    assert held(graph)[0] == [-1, 3, 4, 5]
    loaded = graph._open()
    assert (loaded.input["rows"], loaded.input["dropped"]["filtered"]) == (rows_read, rows_read - 3)
    assert loaded.warnings == []


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("dya=1", "has only 'src', 'dst', 'day'"),
        ("src", "Cannot read filter='src'"),
        ("src>1 and dst<2", "Repeat `filter`"),
        ("src>soon", "whose type is int64"),
        ("src>5", "no rows .* pass `filter`"),
        ("day=2", "No file .* passes `filter`"),
    ],
)
def test_filters_that_cannot_work(tmp_path, condition, message):
    write(tmp_path / "day=1" / "part", {"src": [1], "dst": [2]})
    with pytest.raises(wd.InputError, match=message):
        wd.read_graph(tmp_path, filter=condition)
