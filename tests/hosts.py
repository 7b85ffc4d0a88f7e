"""A Dask cluster whose scheduler and workers each have a network namespace and a scratch folder.

The namespaces are joined by a bridge that leads nowhere else. Making them needs root and iproute2.
"""

import ctypes
import logging
import os
import shutil
import subprocess
import sys
import tempfile
import uuid
from contextlib import ExitStack, suppress
from multiprocessing import get_context
from pathlib import Path

import psutil

SCHEDULER = "10.99.0.1:8786"
_IMPORTS = ["__main__", "distributed.cli.dask_worker", "wdcmm_dask.api"]


def are_possible():
    return hasattr(os, "geteuid") and os.geteuid() == 0 and bool(shutil.which("ip"))


def ip(command):
    subprocess.run(["ip", *command.split()], check=True)


class Hosts:
    """Host 1 has the scheduler and the client. `workers` are the others' processes."""

    def __init__(self, memory_limit="0"):
        self.memory_limit, self.workers = memory_limit, []
        self._name, self._count = f"wdcmm-{uuid.uuid4().hex[:8]}", 0

    def __enter__(self):
        with ExitStack() as self._stack:
            self.folder = Path(self._stack.enter_context(tempfile.TemporaryDirectory()))
            self._add_namespace(self._name)
            ip(f"-n {self._name} link add bridge0 up type bridge")
            self.scheduler = self._dask(self._add_host(), "scheduler", "--port", 8786)
            self._stack = self._stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def add_worker(self, threads=1, is_forked=False):
        """One that is forked has done its imports, as if on a processor of its own."""
        host = self._add_host()
        sizes = "--nthreads", threads, "--memory-limit", self.memory_limit
        scratch = "--local-directory", self.folder / f"scratch-{host}"
        options = SCHEDULER, "--no-nanny", *sizes, *scratch
        self.workers.append(self._dask(host, "worker", *options, is_forked=is_forked))
        self.workers[-1].host = host
        return self.workers[-1]

    def remove_worker(self, worker):
        """As when its machine is taken away, with the disk."""
        _stop(worker)
        self.workers.remove(worker)
        shutil.rmtree(self.folder / f"scratch-{worker.host}", ignore_errors=True)

    def run(self, *command, host=1, **options):
        """Start Python with these arguments."""
        command = ["ip", "netns", "exec", f"{self._name}-{host}", sys.executable, *command]
        process = psutil.Popen(list(map(str, command)), **options)
        self._stack.callback(_stop, process)
        return process

    def detect(self, *arguments, **options):
        where = "--scheduler", SCHEDULER, "--min-workers", len(self.workers)
        return self.run("-m", "wdcmm_dask", "detect", *arguments, *where, **options)

    def _dask(self, host, role, *options, is_forked=False):
        where = "--host", f"10.99.0.{host}", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
        if is_forked:
            (context := get_context("forkserver")).set_forkserver_preload(_IMPORTS)
            words = [str(word) for word in (*options, *where)]
            child = context.Process(target=_work, args=(f"{self._name}-{host}", words))
            child.start()
            self._stack.callback(_stop, process := psutil.Process(child.pid))
            return process
        with open(self.folder / "log", "a") as log:
            return self.run("-m", "dask", role, *options, *where, host=host, stderr=log)

    def _add_namespace(self, name):
        ip(f"netns add {name}")
        self._stack.callback(ip, f"netns delete {name}")

    def _add_host(self):
        host = self._count = self._count + 1
        self._add_namespace(name := f"{self._name}-{host}")
        ip(f"-n {name} link add eth0 mtu 9000 type veth peer v{host} mtu 9000 netns {self._name}")
        ip(f"-n {self._name} link set v{host} up master bridge0")
        ip(f"-n {name} address add 10.99.0.{host}/24 dev eth0")
        for device in ("lo", "eth0"):
            ip(f"-n {name} link set {device} up")
        return host


def _work(namespace, words):
    from distributed.cli.dask_worker import main

    with open(f"/run/netns/{namespace}") as handle:
        assert ctypes.CDLL(None).setns(handle.fileno(), 0) == 0
    logging.disable()
    main(words)


def received(process):
    """The bytes that have come to its host."""
    lines = Path(f"/proc/{process.pid}/net/dev").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.split()[0] == "eth0:")


def _stop(process):
    with suppress(psutil.NoSuchProcess):
        process.kill()
    process.wait()
