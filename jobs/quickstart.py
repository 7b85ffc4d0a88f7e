"""Set up a virtual environment in `.venv`, and run the demo, the tests or the linters in it.

    python3 jobs/quickstart.py demo
    python3 jobs/quickstart.py test [PYTEST ARGUMENTS]
    python3 jobs/quickstart.py lint

It needs nothing but Python. If uv is on the path it installs with that, in seconds.
"""

import hashlib
import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
SCRIPTS = VENV / ("Scripts" if os.name == "nt" else "bin")

COMMANDS = {
    "demo": [
        ["python", "jobs/sample_graph.py", "demo/baskets.parquet"],
        ["wdcmm", "detect", "demo/baskets.parquet", "--out", "demo/result", "--overwrite"],
    ],
    "test": [["pytest", "--numprocesses", "2", "--dist", "loadfile"]],
    "lint": [["ruff", "check"], ["ruff", "format", "--check"], ["mypy"], ["lint-imports"]],
}


def run(program: str, *arguments: str) -> None:
    if status := subprocess.call([SCRIPTS / program, *arguments], cwd=ROOT):
        sys.exit(status)


def install(extras: str) -> None:
    """Install the project, unless this very pyproject.toml is already installed."""
    digest = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + extras.encode()).hexdigest()
    stamp = VENV / f"installed-{digest[:16]}"
    if stamp.exists():
        return
    print(f"Installing into {VENV}; the first time, this takes a few minutes.", flush=True)
    if Path(sys.prefix).resolve() != VENV.resolve():  # A running Python cannot replace itself.
        venv.create(VENV, with_pip=True)
    project = ["--quiet", "--editable", f".{extras}"]
    if uv := shutil.which("uv"):
        run(uv, "pip", "install", "--python", str(VENV), *project)
    else:
        run("python", "-m", "pip", "install", *project)
    stamp.touch()


def main() -> None:
    if len(sys.argv) < 2 or sys.argv[1] not in COMMANDS:
        sys.exit(__doc__)
    name, *arguments = sys.argv[1:]
    # uv leaves bytecode to the first import; without it, every worker would compile its libraries.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    install("" if name == "demo" else "[test,lint]")
    *first, last = COMMANDS[name]
    for command in [*first, [*last, *arguments]]:
        run(*command)


if __name__ == "__main__":
    main()
