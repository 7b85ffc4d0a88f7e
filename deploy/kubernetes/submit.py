"""From inside a pod, submit a DaskJob for one day, and exit with 0 only if it succeeds."""

import argparse
import json
import os
import signal
import ssl
import sys
import time
from datetime import UTC, date, datetime, timedelta
from http.client import HTTPException, HTTPSConnection
from pathlib import Path

import fsspec
import yaml

ACCOUNT = Path("/var/run/secrets/kubernetes.io/serviceaccount")
POLL_SECONDS = 10


def latest_result(lake: str, day: date) -> str:
    """The last finished result before `day`, so that a missed night does not break the chain."""
    store, root = fsspec.url_to_fs(f"{lake}/communities")
    days = [path.split("/")[-2] for path in store.glob(f"{root}/????-??-??/run.json")]
    earlier = [each for each in days if each < day.isoformat()]
    return f"{lake}/communities/{max(earlier)}" if earlier else ""


def for_day(template: Path, day: date, pod: str, uid: str) -> dict:
    [job] = (each for each in yaml.safe_load_all(template.read_text()) if each["kind"] == "DaskJob")
    name = f"{job['metadata']['name']}-{day}-{uid[:5]}"
    # When Kubernetes deletes the pod, at the deadline or from the history, the DaskJob goes too.
    owner = {"apiVersion": "v1", "kind": "Pod", "name": pod, "uid": uid}
    job["metadata"].update(name=name, ownerReferences=[owner])
    service = job["spec"]["cluster"]["spec"]["scheduler"]["service"]
    service["selector"]["dask.org/cluster-name"] = name
    env = {each["name"]: each for each in job["spec"]["job"]["spec"]["containers"][0]["env"]}
    env["DATE"]["value"] = day.isoformat()
    env["PREVIOUS"]["value"] = latest_result(env["LAKE"]["value"], day)
    return job


def request(account: Path, method: str, name: str = "", body: dict | None = None) -> dict:
    namespace = (account / "namespace").read_text().strip()
    path = f"/apis/kubernetes.dask.org/v1/namespaces/{namespace}/daskjobs/{name}".rstrip("/")
    # Read each time: Kubernetes replaces the token while the pod runs.
    token = (account / "token").read_text().strip()
    headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
    connection = HTTPSConnection(
        os.environ["KUBERNETES_SERVICE_HOST"],
        int(os.environ["KUBERNETES_SERVICE_PORT"]),
        context=ssl.create_default_context(cafile=account / "ca.crt"),
        timeout=60,
    )
    try:
        connection.request(method, path, body and json.dumps(body), headers)
        response = connection.getresponse()
        text = response.read().decode()
    finally:
        connection.close()
    if response.status < 300:
        return json.loads(text)
    message = f"Kubernetes answered {method} {path} with {response.status}: {text}"
    if response.status == 429 or response.status >= 500:
        raise ConnectionError(message)
    sys.exit(message)


def succeeds(account: Path, name: str, poll: float) -> bool:
    while True:
        try:
            status = request(account, "GET", name).get("status", {}).get("jobStatus")
        except (OSError, HTTPException) as error:
            print(f"Asking again after: {error}", file=sys.stderr)
        else:
            if status in ("Successful", "Failed"):
                return status == "Successful"
        time.sleep(poll)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("template", type=Path, help="daskjob.yaml")
    parser.add_argument("--date", type=date.fromisoformat, help="default: yesterday, in UTC")
    parser.add_argument("--account", type=Path, default=ACCOUNT, help="the pod's credentials")
    parser.add_argument("--poll", type=float, default=POLL_SECONDS, help="seconds between looks")
    given = parser.parse_args()
    # A container's first process ignores a signal that it has no handler for.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(130))

    day = given.date or datetime.now(UTC).date() - timedelta(days=1)
    job = for_day(given.template, day, os.environ["POD_NAME"], os.environ["POD_UID"])
    name = job["metadata"]["name"]
    request(given.account, "POST", body=job)
    print(f"Submitted {name}. For its progress: kubectl logs {name}-runner")
    if not succeeds(given.account, name, given.poll):
        sys.exit(f"{name} failed. For the reason: kubectl logs {name}-runner")


if __name__ == "__main__":
    main()
