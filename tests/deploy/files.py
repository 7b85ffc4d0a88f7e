"""The files of deploy/, and their containers as processes on loopback."""

import os
import re
import shlex
import shutil
import subprocess
import sysconfig
from contextlib import ExitStack
from pathlib import Path

import yaml

from tests.services import LOOPBACK, free_port

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
PATH = sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]


def documents(name):
    return list(yaml.safe_load_all((DEPLOY / name).read_text()))


def of_kind(name):
    return {each["kind"]: each for each in documents(f"kubernetes/{name}")}


def pods(daskjob):
    cluster = daskjob["spec"]["cluster"]["spec"]
    return [
        part["spec"] for part in (cluster["scheduler"], cluster["worker"], daskjob["spec"]["job"])
    ]


def copies():
    """The sources and the target of each COPY from the checkout, for each stage of the image."""
    stages = []
    for line in (DEPLOY / "Dockerfile").read_text().splitlines():
        if line.startswith("FROM "):
            stages.append([])
        elif line.startswith("COPY ") and "--from" not in line:
            *sources, target = shlex.split(line)[1:]
            stages[-1].append((sources, target))
    return stages


class Containers(ExitStack):
    """Runs commands in a folder that holds only what the image's working folder does."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.app = folder, folder / "app"
        self.ports = {"8786": free_port(), "8787": free_port()}
        for sources, target in copies()[-1]:
            (self.app / target).mkdir(parents=True)
            for path in (path for source in sources for path in ROOT.glob(source)):
                shutil.copy(path, self.app / target)

    def _local(self, text):
        text = re.sub(r"(?:^|(?<=:))(878[67])$", lambda match: str(self.ports[match[1]]), str(text))
        text = text.replace("0.0.0.0", LOOPBACK).replace("//scheduler:", f"//{LOOPBACK}:")
        return re.sub(r"(?<!\S)(?=/data/|/keys/|/etc/wdcmm/)", str(self.folder), text)

    def start(self, command, env, **options):
        command = [self._local(word) for word in command]
        if command[:2] == ["dask", "worker"]:
            command += ["--host", LOOPBACK]
        env = {name: self._local(value) for name, value in env.items()}
        env = {**os.environ, "PATH": PATH, "DASK_TEMPORARY_DIRECTORY": str(self.folder), **env}
        process = self.enter_context(subprocess.Popen(command, env=env, cwd=self.app, **options))
        self.callback(_stop, process)
        return process

    def run(self, command, env):
        process = self.start(command, env, stderr=subprocess.PIPE, text=True)
        _, errors = process.communicate(timeout=200)
        return process.returncode, errors


def _stop(process):
    process.terminate()
    try:
        process.wait(20)
    except subprocess.TimeoutExpired:
        process.kill()
