import re

import pytest

from tests.deploy.files import documents


@pytest.mark.thorough
def test_the_commands_find_the_sample_communities(containers, tmp_path):
    services = documents("compose.yaml")[0]["services"]

    def service(name):
        command = [re.sub(r"\$\{\w+:-(.*?)\}", r"\1", word) for word in services[name]["command"]]
        return command, {
            key: value for key, value in services[name]["environment"].items() if value
        }

    (tmp_path / "keys").mkdir()
    assert containers.run(*service("keys"))[0] == 0
    assert (tmp_path / "keys/key.pem").stat().st_mode & 0o777 == 0o600
    scheduler_log = tmp_path / "scheduler.log"
    with scheduler_log.open("w") as log:
        containers.start(*service("scheduler"), stderr=log)
    for _ in range(services["worker"]["deploy"]["replicas"]):
        containers.start(*service("worker"))
    for name in ("sample", "keys", "job"):
        status, errors = containers.run(*service(name))
        assert status == 0, errors

    assert (tmp_path / "data/communities/run.json").exists()
    # Without the address, the job would succeed on threads of its own.
    assert "Receive client connection" in scheduler_log.read_text()
    command, env = service("job")
    without_key = {"DASK_SCHEDULER_ADDRESS": env["DASK_SCHEDULER_ADDRESS"]}
    status, errors = containers.run([*command, "--overwrite"], without_key)
    assert (status, "No Dask scheduler answered" in errors) == (2, True)
