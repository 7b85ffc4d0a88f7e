"""The private names of other libraries that we rely on. These fail when one changes."""

import ast
import inspect
import re
from pathlib import Path

import distributed.system
import distributed.utils
from distributed.batched import BatchedSend
from numba.core import entrypoints

import wdcmm_dask
from wdcmm_dask.engine.cluster import ClusterOptions
from wdcmm_dask.engine.host import usable_memory
from wdcmm_dask.engine.session import Session

PACKAGE = Path(wdcmm_dask.__file__).parent


def test_the_interval_of_batched_messages():
    with Session(None, ClusterOptions(workers=1)) as session:
        client = session.client
        streams = [client.scheduler_comm, *client.cluster.scheduler.stream_comms.values()]
        assert [(type(each), each.interval) for each in streams] == [(BatchedSend, 0)] * 2
    assert BatchedSend(interval="3ms").interval == 0.003


def test_the_flag_of_numbas_extensions():
    assert "if _already_initialized" in inspect.getsource(entrypoints.init_all)


def test_the_memory_of_the_machine_is_what_dask_finds():
    assert usable_memory() == distributed.system.MEMORY_LIMIT


def test_the_flag_of_the_forkserver():
    assert "_forkserver_preload_set" in inspect.getsource(distributed.utils.get_mp_context)


def test_what_the_scheduler_tells_of_a_worker(processes):
    about, *_ = processes.scheduler_info(n_workers=-1)["workers"].values()
    assert {"status", "last_seen", "nthreads", "memory_limit"} <= set(about)
    assert {"task_counts", "spilled_bytes", "memory"} <= set(about["metrics"])


def test_no_other_file_uses_a_private_name_that_is_not_ours():
    sources = {path: path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}
    defined = r"(?:def |self\.|^ +)(_\w+)(?:\(|:| =|,)"
    ours = {name for text in sources.values() for name in re.findall(defined, text, re.M)}
    foreign = {
        path.relative_to(PACKAGE).as_posix()
        for path, text in sources.items()
        for node in ast.walk(ast.parse(text))
        for name in [
            getattr(node, "attr", ""),
            *(a.name for a in getattr(node, "names", ()) if isinstance(a, ast.alias)),
        ]
        if re.fullmatch(r"_[a-z]\w+", name) and name not in ours
    }
    assert foreign == {"engine/internals.py", "kernels/cache.py"}
