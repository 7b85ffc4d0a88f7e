"""Real servers for tests, each a process of its own on loopback."""

import json
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import dask

LOOPBACK = "127.0.0.1"


def until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return found


def tasks_on(client):
    return client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))


def free_port():
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return probe.getsockname()[1]


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0


def tls_settings(folder):
    """Make a key, and return the environment in which Dask asks for it."""
    key, cert, prefix = (
        str(folder / "key.pem"),
        str(folder / "cert.pem"),
        "DASK_DISTRIBUTED__COMM__",
    )
    request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=dask"]
    subprocess.run([*request, "-keyout", key, "-out", cert], check=True, capture_output=True)
    settings = {"REQUIRE_ENCRYPTION": "True", "DEFAULT_SCHEME": "tls", "TLS__CA_FILE": cert}
    for role in ("CLIENT", "SCHEDULER", "WORKER"):
        settings |= {f"TLS__{role}__KEY": key, f"TLS__{role}__CERT": cert}
    return {prefix + name: value for name, value in settings.items()}


def scheme():
    return dask.config.get("distributed.comm.default-scheme", "tcp")


class Cluster:
    """`dask scheduler` and `dask worker`."""

    def __init__(self, folder, env=None, protocol=None):
        self.folder, self.env, self.processes = folder, env, []
        self.file = folder / "scheduler.json"
        self.scheduler = self._start("scheduler", "--port", "0", "--protocol", protocol or scheme())
        until(lambda: self.file.exists() and self.file.read_text().strip().endswith("}"))
        self.address = json.loads(self.file.read_text())["address"]

    def add_worker(self, *options):
        return self._start(
            "worker", "--no-nanny", "--nthreads", "1", "--memory-limit", "4GB", *options
        )

    def _start(self, role, *options):
        command = [sys.executable, "-m", "dask", role, "--scheduler-file", self.file, *options]
        command += ["--host", LOOPBACK, "--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
        with open(self.folder / "log", "a") as log:
            process = subprocess.Popen(command, env=self.env, cwd=self.folder, stderr=log)
        self.processes.append(process)
        return process

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.processes:
            process.kill()
            process.wait()


@contextmanager
def server(port, module, *arguments):
    command = [sys.executable, "-m", module, *map(str, arguments)]
    silent = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, cwd=Path(__file__).parents[1], **silent) as process:
        try:
            until(lambda: listens(port))
            yield
        finally:
            process.kill()


def wdcmm(*arguments, **options):
    command = [sys.executable, "-m", "wdcmm_dask", *map(str, arguments)]
    # A shell's background job ignores Ctrl-C, and so would all that it starts.
    listen = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    piped = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, preexec_fn=listen, **piped, **options)
