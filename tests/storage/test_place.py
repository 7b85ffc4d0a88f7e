import pytest
from fsspec import register_implementation
from fsspec.implementations.memory import MemoryFileSystem

import wdcmm_dask as wd
from tests.helpers import TWO_TRIANGLES, write
from wdcmm_dask.cli import main
from wdcmm_dask.storage import place as store
from wdcmm_dask.storage.urls import redacted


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

    def cat_file(self, path, *span, **options):
        self._fail(path, "rb")
        return super().cat_file(path, *span, **options)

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
    ("url", "shown"),
    [
        ("s3://bucket/owner=a@b.org/out", None),
        ("s3://bucket/2026-0?/day=1", None),
        ("abfss://container@account.dfs.core.windows.net/out", None),
        ("zip://a@b.csv::/data/a.zip", None),
        ("ftp://host:21/a@b", None),
        ("sftp://me:p@ss@host:22/a@b", "sftp://host:22/a@b"),
        ("sftp://me:p/ss@host/a", "sftp://host/a"),
        ("zip://e.csv::https://token@host/a.zip?sig=1", "zip://e.csv::https://host/a.zip"),
    ],
)
def test_only_credentials_are_removed(url, shown):
    assert redacted(f"Cannot read {url} now") == f"Cannot read {shown or url} now"
