"""Each file against its schema or linter, and against the others."""

import os
import subprocess

import kubernetes_validate
import pytest

from tests.deploy.files import DEPLOY, PATH, ROOT, copies, documents, of_kind, pods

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
    job = of_kind("daskjob.yaml")["DaskJob"]
    service = job["spec"]["cluster"]["spec"]["scheduler"]["service"]
    made = [
        {"apiVersion": "v1", "kind": kind, "metadata": {"name": "made"}, "spec": spec}
        for kind, spec in [("Service", service), *(("Pod", pod) for pod in pods(job))]
    ]
    for each in [*made, *documents("kubernetes/cronjob.yaml")]:
        kubernetes_validate.validate(each, KUBERNETES, strict=True)


def test_only_the_jobs_own_pods_may_connect_to_it():
    policy, job = documents("kubernetes/daskjob.yaml")
    own = {"podSelector": {"matchLabels": job["metadata"]["labels"]}}
    assert policy["spec"] == own | {"policyTypes": ["Ingress"], "ingress": [{"from": [own]}]}
    assert of_kind("cronjob.yaml")["NetworkPolicy"] == policy


def test_the_scheduler_gets_neither_the_lakes_keys_nor_its_data():
    containers = [pod["containers"][0] for pod in pods(of_kind("daskjob.yaml")["DaskJob"])]
    assert [each["name"] for each in containers if "secret" in str(each)] == ["worker", "job"]
    services = documents("compose.yaml")[0]["services"]
    for word in ("AWS_", ":/data"):
        given = [name for name in services if word in str(services[name])]
        assert given == ["worker", "sample", "job"]


def test_the_service_finds_the_scheduler():
    job = of_kind("daskjob.yaml")["DaskJob"]
    service = job["spec"]["cluster"]["spec"]["scheduler"]["service"]
    assert service["selector"]["dask.org/cluster-name"] == job["metadata"]["name"]
    named = {port["name"]: port["containerPort"] for port in pods(job)[0]["containers"][0]["ports"]}
    reached = {port["port"]: named[port["targetPort"]] for port in service["ports"]}
    assert reached == {8786: 8786, 8787: 8787}


def test_the_cronjob_has_its_role():
    _, account, role, binding, cron = documents("kubernetes/cronjob.yaml")
    name = cron["spec"]["jobTemplate"]["spec"]["template"]["spec"]["serviceAccountName"]
    assert name == account["metadata"]["name"] == binding["subjects"][0]["name"]
    assert binding["roleRef"]["name"] == role["metadata"]["name"]
