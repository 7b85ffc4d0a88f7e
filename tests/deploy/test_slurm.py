"""The SLURM script's own scheduler, workers and client on loopback, with a stand-in for srun."""

import json
import os
import re
import shlex
import socket
import ssl
import subprocess
import sys
from contextlib import closing, suppress
from http.client import HTTPConnection

import dask
import psutil
import pytest
from distributed import Client, Security

from tests.deploy.files import DEPLOY
from tests.helpers import TWO_TRIANGLES, write
from tests.services import LOOPBACK, until

SRUN = """#!/bin/bash
while [[ $1 == --* ]]; do shift; done
for _ in $(seq "$SLURM_JOB_NUM_NODES"); do "$@" & done
wait
"""
#: The job's command starts only once a line comes in through `gate`.
WDCMM = f"""#!/bin/sh
read -r _ < gate
exec {shlex.quote(sys.executable)} -m wdcmm_dask "$@"
"""


@pytest.fixture
def job(tmp_path):
    for name, script in {"srun": SRUN, "wdcmm": WDCMM}.items():
        (tmp_path / name).write_text(script)
        (tmp_path / name).chmod(0o755)
    os.mkfifo(tmp_path / "gate")
    env = os.environ | {
        "PATH": os.pathsep.join([str(tmp_path), os.path.dirname(sys.executable), os.defpath]),
        **{"SLURM_JOB_ID": "1", "SLURM_JOB_NUM_NODES": "2", "SLURM_CPUS_PER_TASK": "1"},
        **{"SLURM_MEM_PER_NODE": "4000", "WDCMM_INTERFACE": "lo"},
    }
    edges = write(tmp_path / "e", TWO_TRIANGLES)
    command = ["bash", DEPLOY / "slurm.sbatch", "detect", edges, "--out", "out"]
    with subprocess.Popen(command, cwd=tmp_path, env=env) as process:
        yield process
        process.terminate()


def security(authority, keys):
    files = {"tls_client_cert": keys / "cert.pem", "tls_client_key": keys / "key.pem"}
    files["tls_ca_file"] = authority / "cert.pem"
    return Security(**{name: str(file) for name, file in files.items()})


def keys_of_another_job(folder):
    folder.mkdir()
    commands = re.findall("^openssl .*", (DEPLOY / "slurm.sbatch").read_text(), re.M)
    env = os.environ | {"folder": str(folder)}
    subprocess.run(["bash", "-ec", "\n".join(commands)], env=env, check=True)
    return folder


def without_a_key(authority):
    context = ssl.create_default_context(cafile=authority / "cert.pem")
    context.check_hostname = False
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context


def greets(port, context):
    """Whether Dask sends its greeting, as it does to every connection that it accepts."""
    plain = socket.create_connection((LOOPBACK, port), 60)
    with plain, suppress(OSError), context.wrap_socket(plain) as connection:
        return bool(connection.recv(1))
    return False


def test_only_the_jobs_own_keys_reach_its_cluster(job, tmp_path):
    file = until(lambda: next(tmp_path.glob(".wdcmm-1-*/scheduler.json"), None))
    until(lambda: file.read_text().strip().endswith("}"))
    address, keys = json.loads(file.read_text())["address"], file.parent
    assert keys.stat().st_mode & 0o777 == 0o700
    with Client(address, security=security(keys, keys), set_as_default=False) as client:
        client.wait_for_workers(2, timeout=90)
        info = client.scheduler_info()
    nannies = [worker["nanny"] for worker in info["workers"].values()]
    addresses = [address, *info["workers"], *nannies]
    assert {each.rpartition(":")[0] for each in addresses} == {f"tls://{LOOPBACK}"}

    # Each stranger trusts the job's certificate, so that it is the cluster that turns it away.
    other = security(keys, keys_of_another_job(tmp_path / "other"))
    for where, given in [(address.replace("tls", "tcp"), None), (address, other)]:
        plain = dask.config.set({"distributed.comm.require-encryption": False})
        with plain, pytest.raises(OSError, match=r"Timed out|closed|TLS"):
            Client(where, security=given, timeout=1, set_as_default=False)
    for each in addresses:
        port = int(each.rpartition(":")[2])
        assert greets(port, security(keys, keys).get_connection_args("client")["ssl_context"])
        assert not greets(port, other.get_connection_args("client")["ssl_context"])
        assert not greets(port, without_a_key(keys))

    family = psutil.Process(job.pid).children(recursive=True)
    sockets = [c for each in family for c in each.net_connections() if c.status == "LISTEN"]
    web = {c.laddr.port for c in sockets} - {int(each.rpartition(":")[2]) for each in addresses}
    assert len(web) == 3
    for port in web:
        for path in ("/health", "/metrics", "/json/identity.json", "/info/main/logs.html"):
            with closing(HTTPConnection(LOOPBACK, port, timeout=60)) as connection:
                connection.request("GET", path)
                assert connection.getresponse().status == 404

    (tmp_path / "gate").write_text("\n")
    assert job.wait() == 0
    assert (tmp_path / "out" / "run.json").exists()
    assert not keys.exists()
