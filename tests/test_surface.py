"""The manual, the command, job files and Python have the same public names."""

import inspect
import json
import re
from contextlib import suppress
from pathlib import Path

import pytest

import wdcmm_dask as wd
from wdcmm_dask.cli import main
from wdcmm_dask.cli.arguments import COMMANDS

ROOT = Path(__file__).parents[1]


def python_names():
    for name in wd.__all__:
        yield name
        yield from vars(item) if inspect.isclass(item := getattr(wd, name)) else ()
    fitted = wd.WDCMM(k=2).fit([[0, 9, 1, 0], [9, 0, 0, 1], [1, 0, 0, 9], [0, 1, 9, 0]])
    yield from (name for name in vars(fitted) if name.endswith("_"))


def test_the_manual_has_every_public_name(capsys):
    for command in COMMANDS:
        with suppress(SystemExit):
            main([command, "--help"])
    flags = set(re.findall(r"^  (--[\w-]+)", capsys.readouterr().out, re.M))
    assert "--checkpoint" in flags
    manual = "".join(file.read_text() for file in (ROOT / "docs").rglob("*.md"))
    missing = {*python_names(), *flags} - set(re.findall(r"--[\w-]+|\w+", manual))
    assert sorted(name for name in missing if not name.startswith("_")) == []


def test_python_takes_every_option_of_a_job_file():
    keys = json.loads((ROOT / "schemas" / "job.schema.json").read_text())["properties"]
    of_windows = set(inspect.signature(wd.detect_windows).parameters)
    for key in set(keys) - {"json"} - (of_windows - {"out"}):
        with pytest.raises(wd.InputError) as refusal:
            wd.detect(None, **{key: None, "workers": 0})
        assert "There is no option" not in str(refusal.value)
