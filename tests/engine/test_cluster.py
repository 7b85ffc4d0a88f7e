import os
import signal
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import Client, Security

import wdcmm_dask as wd
from tests.helpers import TWO_TRIANGLES, planted, planted_many, shares_of, write
from tests.services import Cluster, free_port, until, wdcmm
from wdcmm_dask.engine.dask_runner import DaskRunner


@pytest.fixture
def triangles(tmp_path):
    return write(tmp_path / "triangles.parquet", TWO_TRIANGLES)


@pytest.fixture
def impatient():
    with dask.config.set({"wdcmm.wait": "1s"}):
        yield


def tasks_on(client):
    return client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))


@pytest.fixture(scope="module")
def fragile(tmp_path_factory):
    # A worker that was fetching from a dead one would otherwise keep trying for 30 s.
    env = os.environ | {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "5s"}
    with Cluster(tmp_path_factory.mktemp("fragile"), env) as cluster:
        cluster.add_worker(), cluster.add_worker()
        client = Client(cluster.address, set_as_default=False)
        yield cluster, client
        client.close()


@pytest.mark.parametrize(
    ("k", "task"),
    [
        *((4, task) for task in ("build_block", "inner", "_step", "_write_part")),
        *(("many", task) for task in ("_choose", "_merged", "_shared_out", "membership_table")),
    ],
)
@pytest.mark.thorough(task=["_step", "_write_part", "_choose", "_shared_out", "membership_table"])
def test_a_worker_dies_and_another_joins(
    fragile, tmp_path, small_blocks, large_levels, monkeypatch, request, k, task
):
    cluster, remote = fragile
    remote.wait_for_workers(2, timeout=90)
    edges = planted_many()[0] if k == "many" else pd.DataFrame(planted()[0])
    # A table that the client holds must outlive a worker as a file does.
    edges = edges if task == "inner" else write(tmp_path / "e", edges)
    undisturbed = wd.detect(edges, k=k)
    place, killed = DaskRunner._place, []

    def place_and_kill(runner, function, rows, *rest):
        parts = place(runner, function, rows, *rest)
        if function.__name__ == task and not killed:
            until(next(iter(parts.values())).handle.done)
            victim = runner._worker_of(0)
            killed.append(remote.run(os.getpid, workers=[victim])[victim])
            os.kill(killed[0], signal.SIGKILL)
            cluster.add_worker()
        return parts

    monkeypatch.setattr(DaskRunner, "_place", place_and_kill)
    if task in ("build_block", "_merged", "_step"):
        request.getfixturevalue("out_of_core")
    result = wd.detect(edges, k=k, client=remote, out=tmp_path / "out")
    assert killed
    assert result.to_pandas().equals(undisturbed.to_pandas())
    assert sorted(os.listdir(tmp_path / "out" / "memberships")) == result.run["parts"]
    until(lambda: tasks_on(remote) == 0)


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
def test_tls_through_dasks_configuration(triangles, tmp_path):
    security = Security.temporary()
    (cert := tmp_path / "cert.pem").write_text(security.tls_ca_file)
    (key := tmp_path / "key.pem").write_text(security.tls_client_key)
    prefix = "DASK_DISTRIBUTED__COMM__"
    env = os.environ | {f"{prefix}REQUIRE_ENCRYPTION": "True", f"{prefix}TLS__CA_FILE": str(cert)}
    for role in ("CLIENT", "SCHEDULER", "WORKER"):
        env |= {f"{prefix}TLS__{role}__CERT": str(cert), f"{prefix}TLS__{role}__KEY": str(key)}
    with Cluster(tmp_path, env, "tls") as cluster:
        cluster.add_worker()
        assert cluster.address.startswith("tls://")
        command = "detect", triangles, "--out", tmp_path / "out", "--scheduler", cluster.address
        assert wdcmm(*command).wait() == 2
        assert wdcmm(*command, env=env | {"DASK_WDCMM__WAIT": "90s"}).wait() == 0


def test_worker_processes_listen_on_loopback_only(triangles):
    me = psutil.Process()
    others = set(me.children(recursive=True))
    with wd.read_graph(triangles, workers=1):
        family = {me, *me.children(recursive=True)} - others
        listening = [c for each in family for c in each.net_connections() if c.status == "LISTEN"]
    assert {connection.laddr.ip for connection in listening} == {"127.0.0.1"}
