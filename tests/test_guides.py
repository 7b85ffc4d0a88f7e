"""Each guide, followed from top to bottom, prints what it shows."""

import contextlib
import io
import re
import shlex
import subprocess
import sys
import tomllib
from difflib import SequenceMatcher
from pathlib import Path

import pytest

from wdcmm_dask.cli import main

ROOT = Path(__file__).parents[1]
GUIDES = [ROOT / "docs/tutorial.md", *sorted(ROOT.glob("docs/guides/*.md"))]


def run_in_shell(code):
    for line in code.replace("\\\n", "").splitlines():
        program, *arguments = shlex.split(line)
        if program == "wdcmm":
            assert main(arguments) == 0
        elif program == "python":
            subprocess.run([sys.executable, *arguments], check=True)
        else:
            assert program == "dask"  # The tests' own cluster stands in for it.


def printed_and_shown(text):
    names, printed = {}, ""
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.S):
        if language == "text":
            yield printed, code
        elif language == "bash":
            continue  # It depends on the date, and has a test of its own.
        elif language == "toml":
            assert tomllib.loads(code) == tomllib.loads(Path("jobs/nightly.toml").read_text())
        else:
            with contextlib.redirect_stdout(io.StringIO()) as output:
                run_in_shell(code) if language == "sh" else exec(code, names)
            printed = output.getvalue()


@pytest.mark.parametrize("guide", GUIDES, ids=lambda path: path.stem)
def test_a_guide_prints_what_it_shows(guide, request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("jobs").symlink_to(ROOT / "jobs")
    text = guide.read_text("utf-8")
    if "dask scheduler" in text:
        address = request.getfixturevalue("processes").scheduler.address
        text = text.replace("tcp://127.0.0.1:8786", address)
    pairs = list(printed_and_shown(text))
    assert pairs
    for printed, shown in pairs:
        # Another CPU may round otherwise, and so move a last digit or a node.
        assert SequenceMatcher(None, printed.split(), shown.split(), False).ratio() > 0.8, printed


@pytest.mark.parametrize("is_first", [False, True])
def test_the_nightly_script_follows_the_last_finished_night(tmp_path, is_first):
    (script,) = re.findall("```bash\n(.*?)```", (ROOT / "docs/guides/nightly.md").read_text(), re.S)
    for file in () if is_first else ("01/run.json", "02/run.json", "03/unfinished", "04/run.json"):
        (path := tmp_path / f"lake/communities/2026-01-{file}").parent.mkdir(parents=True)
        path.touch()
    script = script.replace("$(date -u -d yesterday +%F)", "2026-01-04")
    command = ["bash", "-euo", "pipefail", "-c", f'wdcmm() {{ echo "$@"; }}\n{script}']
    words = subprocess.check_output(command, cwd=tmp_path, text=True).split()
    assert ("previous=" if is_first else "previous=lake/communities/2026-01-02") in words
    assert words[words.index("export") + 1] == "lake/communities/2026-01-04"
