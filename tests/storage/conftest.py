import uuid
from contextlib import ExitStack
from functools import cache

import fsspec
import pytest
from fsspec.registry import _registry

import wdcmm_dask as wd
from tests.helpers import TWO_TRIANGLES, write
from tests.services import LOOPBACK, free_port, server
from tests.storage import fakes
from tests.storage.servers import PASSWORD, USER
from wdcmm_dask.graph import build

FAKES = {
    "old gcsfs": ("gs://lake", fakes.OldGcs),
    "Azure": ("abfss://lake@account.dfs.core.windows.net", fakes.Azure),
    "HDFS": ("truncating://lake", fakes.Hdfs),
    "SMB": ("renaming://lake", fakes.Smb),
    "append only": ("appending://lake", fakes.AppendOnly),
}
SERVED = ["disk", "s3", "sftp", "ftp"]


@pytest.fixture(scope="session")
def served(tmp_path_factory):
    """The URL of a server of some protocol, started on first use."""

    @cache
    def url(protocol):
        port, folder = free_port(), tmp_path_factory.mktemp(protocol)
        stack.enter_context(server(port, "tests.storage.servers", protocol, port, folder))
        return f"{protocol}://{USER}:{PASSWORD}@{LOOPBACK}:{port}"

    with ExitStack() as stack:
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        patch.setitem(fsspec.config.conf, "sftp", {"allow_agent": False, "look_for_keys": False})
        yield url


@pytest.fixture(params=[*SERVED, "old gcsfs", "Azure", "HDFS", "SMB"])
def lake(request, tmp_path, served, monkeypatch):
    """A location that does not exist yet, on every store that is served or faked."""
    name = uuid.uuid4().hex
    if request.param == "disk":
        return str(tmp_path / name)
    if request.param == "s3":
        return f"{request.getfixturevalue('bucket')}/{name}"
    if request.param in SERVED:
        return f"{served(request.param)}/{name}"
    url, kind = FAKES[request.param]
    monkeypatch.setitem(_registry, url.partition(":")[0], kind)
    # A bucket or a share is there before anything is written to it.
    kind().makedirs(url, exist_ok=True)
    return f"{url}/{name}"


@pytest.fixture(scope="session")
def results(tmp_path_factory):
    """Results with k = 2 and k = 3, of two parts each, held in this process."""
    edges = write(tmp_path_factory.mktemp("triangles") / "e", TWO_TRIANGLES)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(build, "block_count", lambda *_: 2)
        return [wd.detect(edges, k=k, threads=1) for k in (2, 3)]
