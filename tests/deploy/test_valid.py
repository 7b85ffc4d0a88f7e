"""Each file against its schema or linter, and against the others."""

import os
import subprocess
import sys

import kubernetes_validate
import pytest

from tests.deploy.files import DEPLOY, PATH, ROOT, copies, documents, pods
from tests.helpers import TWO_TRIANGLES, write

KUBERNETES = "1.30"


@pytest.mark.parametrize(
    "command",
    [
        "hadolint Dockerfile",
        "shellcheck slurm.sbatch",
        "check-jsonschema --builtin-schema vendor.compose-spec compose.yaml",
    ],
)
def test_linter_finds_nothing(command):
    subprocess.run(command.split(), cwd=DEPLOY, env={**os.environ, "PATH": PATH}, check=True)


def test_what_the_image_copies_exists_and_is_not_ignored():
    lines = (ROOT / ".dockerignore").read_text().splitlines()
    sources = {source for stage in copies() for sources, _ in stage for source in sources}
    assert sources == {line[1:] for line in lines if line.startswith("!")}
    assert [source for source in sources if not list(ROOT.glob(source))] == []


def test_compose_publishes_nothing():
    for service in documents("compose.yaml")[0]["services"].values():
        assert not {"ports", "network_mode"} & set(service)


def test_kubernetes_objects_fit_their_schemas():
    [job] = documents("kubernetes/daskjob.yaml")
    service = job["spec"]["cluster"]["spec"]["scheduler"]["service"]
    made = [
        {"apiVersion": "v1", "kind": kind, "metadata": {"name": "made"}, "spec": spec}
        for kind, spec in [("Service", service), *(("Pod", pod) for pod in pods(job))]
    ]
    for each in [*made, *documents("kubernetes/cronjob.yaml")]:
        kubernetes_validate.validate(each, KUBERNETES, strict=True)


def test_the_service_finds_the_scheduler():
    [job] = documents("kubernetes/daskjob.yaml")
    service = job["spec"]["cluster"]["spec"]["scheduler"]["service"]
    assert service["selector"]["dask.org/cluster-name"] == job["metadata"]["name"]
    named = {port["name"]: port["containerPort"] for port in pods(job)[0]["containers"][0]["ports"]}
    reached = {port["port"]: named[port["targetPort"]] for port in service["ports"]}
    assert reached == {8786: 8786, 8787: 8787}


def test_the_cronjob_has_its_role():
    account, role, binding, cron = documents("kubernetes/cronjob.yaml")
    name = cron["spec"]["jobTemplate"]["spec"]["template"]["spec"]["serviceAccountName"]
    assert name == account["metadata"]["name"] == binding["subjects"][0]["name"]
    assert binding["roleRef"]["name"] == role["metadata"]["name"]


def test_the_slurm_script_runs_with_a_stand_in_for_srun(tmp_path):
    (srun := tmp_path / "srun").write_text('#!/bin/sh\nshift 3\nexec "$@"\n')
    srun.chmod(0o755)
    env = os.environ | {
        "PATH": os.pathsep.join([str(tmp_path), os.path.dirname(sys.executable), os.defpath]),
        **{"SLURM_JOB_ID": "1", "SLURM_JOB_NUM_NODES": "1", "SLURM_CPUS_PER_TASK": "1"},
        **{"SLURM_MEM_PER_NODE": "4000", "WDCMM_INTERFACE": "lo"},
    }
    script = DEPLOY / "slurm.sbatch"
    command = ["bash", script, "detect", write(tmp_path / "e", TWO_TRIANGLES), "--out", "out"]
    assert subprocess.run(command, cwd=tmp_path, env=env, capture_output=True).returncode == 0
    assert (tmp_path / "out" / "run.json").exists()
