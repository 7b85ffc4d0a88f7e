import os
import socket
import tempfile
import uuid
from pathlib import Path

import dask
import fsspec
import pytest
from distributed import Client
from hypothesis import HealthCheck, settings

from tests.helpers import lacking
from tests.sampling import sample
from tests.services import LOOPBACK, Cluster, server, tls_settings
from wdcmm_dask.engine import exchange, memory, stored
from wdcmm_dask.footprint import Footprint
from wdcmm_dask.graph import build, components, halo, labels
from wdcmm_dask.membership import em
from wdcmm_dask.partition import louvain, parallel_moves
from wdcmm_dask.results import tables

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# The S3 server starts late, so its port stays bound, or a connection could take it meanwhile.
RESERVED = socket.socket()
RESERVED.bind((LOOPBACK, 0))
S3_PORT = RESERVED.getsockname()[1]
# Set before any process starts, so that no S3 client of these tests can look beyond loopback.
os.environ.pop("AWS_PROFILE", None)
os.environ.update(
    AWS_ACCESS_KEY_ID="dummy-id",
    AWS_SECRET_ACCESS_KEY="dummy-secret",
    AWS_DEFAULT_REGION="us-east-1",
    AWS_EC2_METADATA_DISABLED="true",
    AWS_ENDPOINT_URL=f"http://127.0.0.1:{S3_PORT}",
)

GRAPHS = Path(os.environ.get("WDCMM_GRAPHS", Path(__file__).parents[2] / "shared" / "graphs"))


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="run every case of every test")
    parser.addoption("--tls", action="store_true", help="have every cluster require TLS")


def pytest_configure(config):
    if config.option.tls and "DASK_DISTRIBUTED__COMM__TLS__CA_FILE" not in os.environ:
        config.add_cleanup((folder := tempfile.TemporaryDirectory()).cleanup)
        os.environ.update(tls_settings(Path(folder.name)))
        dask.config.refresh()


def pytest_collection_modifyitems(config, items):
    is_by_name = config.option.keyword or any("::" in each for each in config.args)
    if not (config.option.thorough or is_by_name):
        kept = sample(items)
        config.hook.pytest_deselected(items=[item for item in items if item not in kept])
        items[:] = [item for item in items if item in kept]


@pytest.fixture(scope="session")
def graphs():
    """The folder of public graphs, which are not part of the project."""
    if not GRAPHS.is_dir():
        lacking(f"the public graphs are not in {GRAPHS}; set WDCMM_GRAPHS to their folder")
    return GRAPHS


@pytest.fixture(scope="session")
def processes(tmp_path_factory):
    """A client of a separate scheduler with three worker processes."""
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        for _ in range(3):
            cluster.add_worker()
        client = Client(cluster.address, set_as_default=False)
        client.wait_for_workers(3, timeout=90)
        yield client
        client.close()


@pytest.fixture(params=["threads", "processes"])
def client_or_threads(request):
    """The `client` of a run on threads, which is None; and that of worker processes."""
    return request.getfixturevalue("processes") if request.param == "processes" else None


@pytest.fixture(scope="session")
def s3():
    RESERVED.close()
    with server(S3_PORT, "moto.server", "-H", LOOPBACK, "-p", S3_PORT):
        yield fsspec.filesystem("s3", use_listings_cache=False)


@pytest.fixture
def bucket(s3):
    s3.mkdir(name := f"lake-{uuid.uuid4().hex}")
    return f"s3://{name}"


@pytest.fixture(params=["disk", "s3"])
def anywhere(request, tmp_path):
    """An empty location on each kind of store."""
    return request.getfixturevalue("bucket") if request.param == "s3" else str(tmp_path / "lake")


@pytest.fixture
def small_blocks(monkeypatch):
    """Split even a tiny graph into several blocks."""
    monkeypatch.setattr(build, "block_count", lambda nonzeros, threads: 3)
    # Every EM step is now a round of tasks, so take only as many as a large graph would.
    monkeypatch.setattr(em, "EXPLORING", (40, 40))


@pytest.fixture
def large_levels(monkeypatch, request):
    """Take the first level of even a small graph on the workers, as that of a large one is."""

    def set_on_worker(nonzeros):
        from wdcmm_dask.partition import louvain

        louvain.ONE_TASK_NONZEROS = nonzeros

    # A task that finishes a level reads the limit too.
    clients = list(map(request.getfixturevalue, {"processes"} & set(request.fixturenames)))
    usual = louvain.ONE_TASK_NONZEROS
    monkeypatch.setattr(louvain, "ONE_TASK_NONZEROS", 15_000)
    monkeypatch.setattr(tables, "IN_ONE_TASK", 10)
    for client in clients:
        client.run(set_on_worker, 15_000)
    yield
    for client in clients:
        client.run(set_on_worker, usual)


@pytest.fixture
def large_cluster(monkeypatch):
    """Move data as a large cluster does for a large graph: in halos, in slices and over a grid."""
    monkeypatch.setattr(parallel_moves, "FEW_NODES", 1500)
    monkeypatch.setattr(halo, "WORTH_A_TASK", 0)
    monkeypatch.setattr(labels, "FEW_ROWS", 0)
    monkeypatch.setattr(labels, "SUMS_FOR_A_TASK", 10)
    monkeypatch.setattr(components, "FEW_LINKS", 10)
    monkeypatch.setattr(exchange, "MOST_IN_ONE_HOP", 2)


@pytest.fixture
def out_of_core(monkeypatch):
    """Have the workers store every result that they may, as if they had no memory to spare."""
    reserve = memory.reserve
    monkeypatch.setattr(stored, "LEAST_BYTES", 2000)
    monkeypatch.setattr(Footprint, "fits", lambda *_: False)
    monkeypatch.setattr(memory, "reserve", lambda runner, _, need=0: reserve(runner, 0, need))
