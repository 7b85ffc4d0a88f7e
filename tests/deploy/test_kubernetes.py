"""The CronJob's command against a stand-in for the API server, then the DaskJob's commands."""

import ipaddress
import json
import re
import runpy
import ssl
import threading
from datetime import UTC, date, datetime, timedelta
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, HTTPServer

import fsspec
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tests.deploy.files import DEPLOY, of_kind, pods
from tests.services import LOOPBACK

ROLE, CRON = map(of_kind("cronjob.yaml").get, ("Role", "CronJob"))
DASKJOBS = "/apis/kubernetes.dask.org/v1/namespaces/graphs/daskjobs"


class Api(BaseHTTPRequestHandler):
    """Allows what the Role does, and answers each look with the next of `server.states`."""

    def do_POST(self):
        self.server.job = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.answer("create", DASKJOBS, 201, self.server.job)

    def do_GET(self):
        state = self.server.states.pop(0)
        code = state if isinstance(state, int) else 200
        path = f"{DASKJOBS}/{self.server.job['metadata']['name']}"
        self.answer("get", path, code, {"status": {"jobStatus": state}} if state else {})

    def answer(self, verb, path, code, body):
        allowed = verb in ROLE["rules"][0]["verbs"] and self.path == path
        known = self.headers["Authorization"] == "Bearer dummy"
        self.send_response(code if allowed and known else 403)
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())


def certify(folder):
    key = ec.generate_private_key(ec.SECP256R1())
    name, now = x509.Name.from_rfc4514_string("CN=api"), datetime.now(UTC)
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(LOOPBACK))])
    day = timedelta(days=1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    certificate = builder.add_extension(address, critical=False).sign(key, hashes.SHA256())
    pem, form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    (folder / "ca.crt").write_bytes(certificate.public_bytes(pem))
    (folder / "key").write_bytes(key.private_bytes(pem, form, serialization.NoEncryption()))
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(folder / "ca.crt", folder / "key")
    return context


@pytest.fixture
def api(tmp_path):
    (tmp_path / "namespace").write_text("graphs")
    (tmp_path / "token").write_text("dummy")
    with HTTPServer((LOOPBACK, 0), Api) as server:
        server.socket = certify(tmp_path).wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def submit(api, containers, tmp_path):
    [container] = CRON["spec"]["jobTemplate"]["spec"]["template"]["spec"]["containers"]
    mount = tmp_path / container["volumeMounts"][0]["mountPath"].lstrip("/")
    mount.mkdir(parents=True)
    template = (DEPLOY / "kubernetes/daskjob.yaml").read_text()
    (mount / "daskjob.yaml").write_text(template.replace("s3://bucket", str(tmp_path / "lake")))
    pod = {"metadata.name": "nightly-1", "metadata.uid": "abcde-12345"}
    env = {
        each["name"]: pod[each["valueFrom"]["fieldRef"]["fieldPath"]] for each in container["env"]
    }
    env |= {"KUBERNETES_SERVICE_HOST": LOOPBACK, "KUBERNETES_SERVICE_PORT": api.server_port}

    def run(states, *options):
        api.states = list(states)
        command = [*container["command"], "--account", tmp_path, "--poll", "0", *options]
        return containers.run(command, env)

    return run


def started(pod, **injected):
    """The command and the environment of a pod's container, with `$(NAME)` filled in."""
    [container] = pod["containers"]
    env = {each["name"]: each["value"] for each in container.get("env", [])} | injected
    words = container["command"]
    return [re.sub(r"\$\((\w+)\)", lambda match: env[match[1]], word) for word in words], env


@pytest.mark.parametrize(
    ("states", "status", "said"),
    [
        ([None, "Running", 503, "Successful"], 0, "Asking again"),
        (["Running", "Failed"], 1, "failed"),
        (["Running", 404], 1, "404"),
    ],
)
def test_the_cronjob_ends_as_its_daskjob_does(api, submit, states, status, said):
    found, errors = submit(states)
    assert (found, api.states) == (status, []), errors
    assert said in errors


def test_the_daskjob_is_for_yesterday_and_belongs_to_the_pod(api, submit):
    before = datetime.now(UTC)
    submit(["Successful"])
    days = {str(now.date() - timedelta(days=1)) for now in (before, datetime.now(UTC))}
    day = started(pods(api.job)[2])[1]["DATE"]
    assert day in days
    selector = api.job["spec"]["cluster"]["spec"]["scheduler"]["service"]["selector"]
    assert api.job["metadata"]["name"] == selector["dask.org/cluster-name"] == f"wdcmm-{day}-abcde"
    selected = of_kind("cronjob.yaml")["NetworkPolicy"]["spec"]["podSelector"]["matchLabels"]
    assert api.job["metadata"]["labels"] == selected
    [owner] = api.job["metadata"]["ownerReferences"]
    assert (owner["name"], owner["uid"]) == ("nightly-1", "abcde-12345")


def test_previous_is_the_latest_finished_result(anywhere):
    latest = runpy.run_path(str(DEPLOY / "kubernetes/submit.py"))["latest_result"]
    day = date(2026, 3, 4)
    assert latest(anywhere, day) == ""
    for name in ("01/run.json", "02/run.json", "03/unfinished", "04/run.json"):
        with fsspec.open(f"{anywhere}/communities/2026-03-{name}", "wb") as file:
            file.write(b"{}")
    assert latest(anywhere, day) == f"{anywhere}/communities/2026-03-02"


@pytest.mark.thorough
def test_a_first_night_and_one_after_a_failed_night(api, submit, containers, tmp_path):
    results = tmp_path / "lake/communities"
    scheduler, worker, _ = pods(of_kind("daskjob.yaml")["DaskJob"])
    operator = {"DASK_SCHEDULER_ADDRESS": "tcp://scheduler:8786"}
    containers.start(*started(scheduler))
    containers.start(*started(worker, DASK_WORKER_NAME="worker-1", **operator))

    def night(day):
        edges = tmp_path / f"lake/edges/day={day}/part.parquet"
        assert containers.run(["python", "jobs/sample_graph.py", edges], {})[0] == 0
        assert submit(["Successful"], "--date", day)[0] == 0
        command, env = started(pods(api.job)[2], **operator)
        status, errors = containers.run(command, env)
        assert status == 0, errors
        assert (results / day / "run.json").exists()
        return command[-1]

    assert night("2026-03-01") == "previous="
    (results / "2026-03-02").mkdir()
    (results / "2026-03-04").mkdir()
    (results / "2026-03-04/run.json").touch()
    assert night("2026-03-03") == f"previous={results}/2026-03-01"

    probe = HTTPConnection(LOOPBACK, containers.ports["8787"], timeout=60)
    probe.request("GET", scheduler["containers"][0]["readinessProbe"]["httpGet"]["path"])
    assert probe.getresponse().status == 200
    probe.close()
