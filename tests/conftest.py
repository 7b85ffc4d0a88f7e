import logging
import os
from pathlib import Path

import pytest
from distributed import Client, LocalCluster
from hypothesis import HealthCheck, settings

from wdcmm_dask.cluster import ClusterOptions, Session
from wdcmm_dask.graph import build

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

GRAPHS = Path(os.environ.get("WDCMM_GRAPHS", Path(__file__).parents[2] / "shared" / "graphs"))


@pytest.fixture(scope="session")
def graphs():
    """The folder of public graphs, which are not part of the project."""
    if not GRAPHS.is_dir():
        reason = f"the public graphs are not in {GRAPHS}; set WDCMM_GRAPHS to their folder"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return GRAPHS


@pytest.fixture(scope="session")
def client():
    """Two threads in this process."""
    with Session(None, ClusterOptions(threads=2)) as session:
        yield session.client


@pytest.fixture(scope="session")
def processes():
    """Three real worker processes."""
    with (
        LocalCluster(
            n_workers=3,
            threads_per_worker=1,
            memory_limit="4GB",
            dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def small_blocks(monkeypatch):
    """Split even a tiny graph into several blocks."""
    monkeypatch.setattr(build, "block_count", lambda nonzeros, threads: 3)
