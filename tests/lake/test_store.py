import datetime as dt

import pyarrow as pa
import pytest
from fsspec import register_implementation
from fsspec.implementations.memory import MemoryFileSystem

import wdcmm_dask as wd
from tests.helpers import TWO_TRIANGLES, held, write
from wdcmm_dask import store
from wdcmm_dask.cli import main


class Flaky(MemoryFileSystem):
    """Fails the first `failures` times that each file is opened or written, quoting its URL."""

    protocol = "flaky"
    failures = 0
    tries: dict = {}  # noqa: RUF012

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(
            "/" + path.rpartition("@")[2].removeprefix("flaky://").lstrip("/")
        )

    def _fail(self, *key):
        self.tries[key] = self.tries.get(key, 0) + 1
        if self.tries[key] <= self.failures:
            raise ConnectionResetError(f"reset by flaky://me:hunter2@host{key[0]}?token=hunter2")

    def _open(self, path, mode="rb", **options):
        self._fail(path, mode)
        return super()._open(path, mode, **options)


@pytest.fixture
def flaky(monkeypatch):
    register_implementation("flaky", Flaky, clobber=True)
    monkeypatch.setattr(store, "RETRY_DELAYS", (0, 0, 0))
    write("flaky://lake/edges/part", TWO_TRIANGLES)
    monkeypatch.setattr(Flaky, "tries", {})
    yield ["detect", "flaky://me:hunter2@lake/edges", "--out", "flaky://me:hunter2@lake/out"]
    Flaky().rm("/lake", recursive=True)


def test_passing_errors_are_retried_and_secrets_stay_out(flaky, monkeypatch, capfd):
    monkeypatch.setattr(Flaky, "failures", 2)
    assert main(flaky) == 0
    assert max(Flaky.tries.values()) >= 3
    assert wd.load("flaky://lake/out").run["input"]["paths"] == ["flaky://lake/edges"]
    assert "hunter2" not in str(capfd.readouterr())


def test_a_lasting_error_is_told_without_secrets(flaky, monkeypatch, capfd, tmp_path):
    monkeypatch.setattr(Flaky, "failures", 99)
    assert main([*flaky[:3], str(tmp_path / "out")]) == 1
    errors = capfd.readouterr().err
    assert "Cannot read flaky:///lake/edges/part: reset by" in errors
    assert "hunter2" not in errors
    assert list(Flaky.tries.values()) == [4]


def test_a_long_lived_worker_sees_new_files(processes, bucket):
    for count in (1, 2):
        write(f"{bucket}/edges/{count}", {"src": [count], "dst": [-count]})
        assert wd.read_graph(f"{bucket}/edges/", client=processes).edges == count


@pytest.mark.parametrize(
    ("filters", "nodes"),
    [
        (["day>=2026-01-02"], [2, 10]),
        (["hour<10"], [1, 2]),
        (["day != 2026-01-02", "Hour>1"], [10]),
        (["region='a b'", "hour>1"], [2, 10]),
    ],
)
def test_partitions_that_fail_a_filter_are_never_opened(client, anywhere, filters, nodes):
    for hour in (1, 2, 10):
        folder = f"{anywhere}/day=2026-01-{hour:02}/hour={hour}/region=a%20b"
        write(f"{folder}/part", {"src": [0], "dst": [hour]})
        if hour not in nodes:
            store.Place.at(f"{folder}/part").write(b"not Parquet")
    for edges in (anywhere, f"{anywhere}/*/*/*/part"):
        assert held(wd.read_graph(edges, filter=filters, client=client))[0] == [0, *nodes]


DAYS = [dt.datetime(2026, 1, day) for day in range(1, 7)]


@pytest.mark.parametrize(
    ("values", "condition", "rows_read"),
    [
        (pa.array(range(6)), "x>=3", 4),
        (pa.array(range(6)), "x>2.5", 4),
        (pa.array(list("abcdef")), "x > c", 4),
        (pa.array(DAYS).cast(pa.date32()), "x>=2026-01-04", 4),
        (pa.array(DAYS, pa.timestamp("us", "UTC")), "x>=2026-01-04", 4),
        (pa.array(DAYS, pa.timestamp("ns")), "x>2026-01-03T12:00", 6),
        (pa.array([0, None, 1, 7, 7, 7]), "x=7", 4),
        (pa.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6]), "x>0.35", 6),
        (pa.array(list("aaabbb")).dictionary_encode(), "x!=a", 6),
    ],
)
def test_filters_on_columns(client, tmp_path, values, condition, rows_read):
    columns = {"src": [-1] * 6, "dst": list(range(6)), "x": values}
    graph = wd.read_graph(
        write(tmp_path / "e", columns, row_group_size=2), filter=condition, client=client
    )
    assert held(graph)[0] == [-1, 3, 4, 5]
    loaded = graph._open()
    assert (loaded.input["rows"], loaded.input["dropped"]["filtered"]) == (rows_read, rows_read - 3)
    assert loaded.warnings == []


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("dya=1", "has only 'src', 'dst', 'day'"),
        ("src", "Cannot read --filter"),
        ("src>1 and dst<2", "Repeat --filter"),
        ("src>soon", "whose type is int64"),
        ("src>5", "no rows .* pass --filter"),
        ("day=2", "No edge file .* passes --filter"),
    ],
)
def test_filters_that_cannot_work(client, tmp_path, condition, message):
    write(tmp_path / "day=1" / "part", {"src": [1], "dst": [2]})
    with pytest.raises(wd.InputError, match=message):
        wd.read_graph(tmp_path, filter=condition, client=client)
