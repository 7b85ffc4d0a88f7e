"""We keep to the host's limits, and leave the caller's process as it was."""

import subprocess
import sys

import pytest

from tests.helpers import TWO_TRIANGLES, write
from wdcmm_dask.engine import host
from wdcmm_dask.engine.cluster import ClusterOptions


def python(script):
    return subprocess.run(
        [sys.executable, "-c", script], check=True, timeout=200, stdout=subprocess.PIPE, text=True
    ).stdout


@pytest.mark.parametrize("kind", ["RSS", "AS", "DATA"])
def test_ulimit_binds_the_default_and_a_larger_wish(kind):
    shown = python(f"""
import resource
from wdcmm_dask.engine.cluster import ClusterOptions as Options
resource.setrlimit(resource.RLIMIT_{kind}, (2_048_000_000, resource.RLIM_INFINITY))
for options in (Options(), Options(workers=2), Options(memory_limit="9GB")):
    print(options.limit_for_each())
""")
    assert shown.split() == ["2048000000", "1024000000", "2048000000"]


V2 = {
    "slurm/memory.max": "3000000000",
    "slurm/job/memory.high": "2000000000",
    "slurm/job/cpu.max": "50000 100000",
    "slurm/job/step/memory.max": "max",
    "slurm/job/step/cpu.max": "max 100000",
    "slurm/other/memory.max": "1000",
}
V1 = {
    "slurm/job/memory.limit_in_bytes": "2000000000",
    "slurm/job/step/memory.limit_in_bytes": "9223372036854771712",
    "slurm/job/cpu.cfs_quota_us": "100000",
    "slurm/job/cpu.cfs_period_us": "100000",
    "slurm/job/step/cpu.cfs_quota_us": "-1",
    "slurm/job/step/cpu.cfs_period_us": "100000",
}


@pytest.mark.parametrize("root", ["/", "/docker/abc"])
@pytest.mark.parametrize("version", [1, 2])
def test_a_limit_on_any_cgroup_above_ours_binds(tmp_path, monkeypatch, version, root):
    for name, content in (V1 if version == 1 else V2).items():
        (file := tmp_path / "c groups" / name).parent.mkdir(parents=True, exist_ok=True)
        file.write_text(f"{content}\n")
    group, kind = (
        ("4:cpu,memory", "cgroup cgroup rw,cpu,memory")
        if version == 1
        else ("0:", "cgroup2 cgroup2 rw")
    )
    (tmp_path / "cgroup").write_text(f"9:pids:/\n{group}:{root.rstrip('/')}/slurm/job/step\n")
    (tmp_path / "mountinfo").write_text(
        "25 1 8:1 / / rw shared:1 - ext4 /dev/root rw\n"
        f"30 25 0:26 {root} {tmp_path}/c\\040groups rw shared:4 - {kind}\n"
    )
    monkeypatch.setattr(host, "PROC", tmp_path)
    assert (ClusterOptions().limit_for_each(), host.usable_cores()) == (2_000_000_000, 1)


def test_the_callers_process_is_left_as_it_was(tmp_path):
    python(f"""
import copy, gc, logging, os, random, signal, warnings
os.environ.pop("OPENBLAS_NUM_THREADS", None)
import dask, distributed, numpy as np, pandas, scipy.linalg, threadpoolctl
import wdcmm_dask as wd

def state():
    pools = threadpoolctl.threadpool_info()
    return {{
        "blas": [each["num_threads"] for each in pools if each["user_api"] == "blas"],
        "environment": dict(os.environ),
        "dask": copy.deepcopy(dask.config.config),
        "logs": [logging.getLogger(name).level for name in ("", "distributed")],
        "signals": [signal.getsignal(each) for each in (signal.SIGINT, signal.SIGTERM)],
        "numpy": (np.geterr(), np.random.get_state()[1].tolist()),
        "gc": (gc.isenabled(), gc.get_threshold()),
    }}

def check():
    now = state()
    assert now == before, [name for name in before if now[name] != before[name]]

edges = {str(write(tmp_path / "e", TWO_TRIANGLES))!r}
wd.detect(edges)
threadpoolctl.threadpool_limits(2, user_api="blas")
before = state()
first, second = wd.read_graph(edges), wd.read_graph(edges)
check()
with first._in_use():
    later = second._in_use()
    later.__enter__()
assert set(state()["blas"]) == {{1}}
later.__exit__(None, None, None)
first.close(), second.close()
check()
wd.detect(edges, workers=1)
check()
""")
