import os
import re
import select
import signal
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import numpy as np
import psutil
import pytest
from distributed import Client

import wdcmm_dask as wd
from tests.helpers import TWO_TRIANGLES, planted, planted_many, shares_of, write
from tests.services import Cluster, free_port, tasks_on, until, wdcmm


@pytest.fixture
def triangles(tmp_path):
    return write(tmp_path / "triangles.parquet", TWO_TRIANGLES)


@pytest.fixture
def impatient():
    with dask.config.set({"wdcmm.wait": "1s"}):
        yield


@pytest.fixture(scope="module")
def fragile(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("fragile")) as cluster:
        cluster.add_worker(), cluster.add_worker()
        client = Client(cluster.address, set_as_default=False)
        yield cluster, client
        client.close()


def test_two_jobs_share_a_cluster_and_leave_nothing(fragile, tmp_path, small_blocks):
    cluster, remote = fragile
    paths = [write(tmp_path / f"e{k}", planted(k=k, nodes=1600)[0]) for k in (2, 3)]
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda path: wd.detect(path, scheduler=cluster.address), paths))
    for path, result in zip(paths, results, strict=True):
        np.testing.assert_array_equal(shares_of(result), shares_of(wd.detect(path)))
    until(lambda: tasks_on(remote) == 0)


def test_a_failed_job_leaves_nothing_though_its_traceback_is_kept(fragile, tmp_path):
    _, remote = fragile
    star = write(tmp_path / "e", {"src": [0] * 5, "dst": [1, 2, 3, 4, 5]})
    with pytest.raises(wd.InputError, match="rank") as kept:
        wd.detect(star, k=3, client=remote)
    until(lambda: tasks_on(remote) == 0, seconds=20)
    assert kept.tb is not None


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_cancels_the_work(fragile, tmp_path, stop):
    cluster, remote = fragile
    edges = write(tmp_path / "e", planted(nodes=30_000)[0])
    job = wdcmm(
        "detect", edges, "--k", 7, "--out", tmp_path / "out", "--scheduler-file", cluster.file
    )
    until(lambda: "eigenpairs" in job.stderr.readline())
    job.send_signal(stop)
    errors = job.communicate()[1]
    assert job.returncode == 130
    assert "Traceback" not in errors
    assert not (tmp_path / "out").exists()
    until(lambda: tasks_on(remote) == 0)


def test_the_address_may_come_from_the_environment(fragile, triangles, tmp_path):
    cluster, remote = fragile
    before = remote.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
    env = os.environ | {"DASK_SCHEDULER_ADDRESS": cluster.address}
    assert wdcmm("detect", triangles, "--out", tmp_path / "out", env=env).wait() == 0
    assert remote.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > before


def test_no_scheduler(triangles, tmp_path, impatient):
    with pytest.raises(wd.InputError, match="No Dask scheduler answered"):
        wd.detect(triangles, scheduler=f"tcp://127.0.0.1:{free_port()}")
    with pytest.raises(wd.InputError, match="no scheduler's address in"):
        wd.detect(triangles, scheduler_file=tmp_path / "absent.json")


def test_another_version_then_a_lost_scheduler(triangles, tmp_path):
    with Cluster(tmp_path) as cluster:
        (old := tmp_path / "old.py").write_text(
            "import wdcmm_dask; wdcmm_dask.__version__ = '0.0.1'"
        )
        worker = cluster.add_worker("--preload", old)
        with dask.config.set({"wdcmm.wait": "90s"}):
            with pytest.raises(wd.InputError, match=r"worker at .* has wdcmm-dask 0\.0\.1"):
                wd.detect(triangles, scheduler=cluster.address)
            worker.terminate(), worker.wait()
            cluster.add_worker()
            edges = write(tmp_path / "e", planted(nodes=30_000)[0])
            job = wdcmm(
                "detect", edges, "--k", 7, "--out", tmp_path / "out", "--scheduler", cluster.address
            )
            until(lambda: "eigenpairs" in job.stderr.readline())
            cluster.scheduler.kill()
            errors = job.communicate()[1]
    assert job.returncode == 1
    assert "connection to the Dask scheduler was lost" in errors


@pytest.mark.thorough
@pytest.mark.skipif("config.option.tls", reason="every cluster has another key already")
def test_tls_through_dasks_configuration(tmp_path):
    """With the key and the settings that the manual gives."""
    manual = (Path(__file__).parents[2] / "docs" / "clusters.md").read_text()
    subprocess.run(re.search("^openssl .*", manual, re.M)[0].split(), cwd=tmp_path, check=True)
    (tmp_path / "dask.yaml").write_text(re.search("```yaml\n(.*?)```", manual, re.S)[1])
    env = os.environ | {"DASK_CONFIG": "dask.yaml"}
    with Cluster(tmp_path, env, "tls") as cluster:
        cluster.add_worker(), cluster.add_worker()
        assert cluster.address.startswith("tls://")
        # Two blocks, so that the workers talk to each other.
        edges = write(tmp_path / "e", planted(nodes=30_000, degree=40)[0])
        where = "--scheduler", cluster.address, "--min-workers", 2
        command = "detect", edges, "--k", 4, "--out", tmp_path / "out", *where
        assert wdcmm(*command).wait() == 2
        assert wdcmm(*command, env=env | {"DASK_WDCMM__WAIT": "90s"}, cwd=tmp_path).wait() == 0
    found = wd.load(tmp_path / "out")
    assert found.to_pandas().equals(wd.detect(edges, k=4).to_pandas())
    assert found.run["losses"] == []


def test_workers_without_sockets(small_blocks, large_levels):
    edges = planted_many()[0]
    options = {"processes": False, "dashboard_address": "127.0.0.1:0", "set_as_default": False}
    plain = dask.config.set({"distributed.comm.require-encryption": False})
    with (
        plain,
        Client(n_workers=3, threads_per_worker=1, protocol="inproc://", **options) as client,
    ):
        assert all(address.startswith("inproc://") for address in client.nthreads())
        found = wd.detect(edges, k="many", client=client).to_pandas()
    assert found.equals(wd.detect(edges, k="many").to_pandas())


def test_worker_processes_listen_on_loopback_only(triangles):
    me = psutil.Process()
    others = set(me.children(recursive=True))
    with wd.read_graph(triangles, workers=1):
        family = {me, *me.children(recursive=True)} - others
        listening = [c for each in family for c in each.net_connections() if c.status == "LISTEN"]
    assert {connection.laddr.ip for connection in listening} == {"127.0.0.1"}


def test_worker_processes_turn_away_a_client_without_their_key(triangles):
    me = psutil.Process()

    def ports():
        return {c.laddr.port for c in me.net_connections() if c.status == "LISTEN"}

    before = ports()
    with wd.read_graph(triangles, workers=1):
        opened = ports() - before
        assert opened
        for port in opened:
            # Without TLS, Dask would send its greeting at once.
            with socket.create_connection(("127.0.0.1", port)) as plain:
                assert select.select([plain], [], [], 0.5)[0] == []
