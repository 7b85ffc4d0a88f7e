"""What was released keeps working. Adding passes; removing or renaming fails.

Each `surface-N.json` is what the release of format N added to `surface()`. Never regenerate one.
"""

import inspect
import json
import re
from contextlib import redirect_stdout, suppress
from io import StringIO
from pathlib import Path

import pytest

import wdcmm_dask as wd
from wdcmm_dask.cli import main

ROOT = Path(__file__).parents[2]
ADDED = [json.loads(file.read_text()) for file in Path(__file__).parent.glob("surface-*.json")]
RELEASED = {part: [entry for each in ADDED for entry in each[part]] for part in ADDED[0]}
COMMANDS = "detect", "run", "generate", "score", "report", "assign", "explain", "history", "export"


def arguments(name, function):
    for at, each in enumerate(inspect.signature(function).parameters.values()):
        place = f" at {at}" if each.kind == each.POSITIONAL_OR_KEYWORD else ""
        default = "" if each.default is each.empty else f" = {each.default!r}"
        yield f"{name}({'**' * (each.kind == each.VAR_KEYWORD)}{each.name}{default}){place}"


def python_names():
    for name in wd.__all__:
        yield name
        item = getattr(wd, name)
        if inspect.isfunction(item) or item is wd.WDCMM:
            yield from arguments(name, item)
        if inspect.isclass(item) and issubclass(item, Exception):
            yield f"{name} is a {item.__base__.__name__}"
        for part, member in vars(item).items() if inspect.isclass(item) else ():
            if not part.startswith("_") or part in ("__enter__", "__str__", "_repr_html_"):
                yield f"{name}.{part}" + "()" * inspect.isfunction(member)
                yield from arguments(f"{name}.{part}", member) if inspect.isfunction(member) else ()
    fitted = wd.WDCMM(k=2).fit([[0, 9, 1, 0], [9, 0, 0, 1], [1, 0, 0, 9], [0, 1, 9, 0]])
    yield from (f"WDCMM.{name}" for name in vars(fitted) if name.endswith("_"))
    yield from (f"score gives {name}" for name in wd.score(fitted.result_, [{0, 1}, {2, 3}]))


def flags():
    for command in COMMANDS:
        with redirect_stdout(shown := StringIO()), suppress(SystemExit):
            main([command, "--help"])
        for flag, choices in re.findall(r"^  (--[\w-]+)(?: \{(.*?)\})?", shown.getvalue(), re.M):
            yield from (
                f"{command} {flag} {choice}".strip() for choice in ["", *choices.split(",")]
            )


def fields(prefix, record):
    for name, field in record.get("properties", {}).items():
        kinds = [field["type"]] if isinstance(field["type"], str) else field["type"]
        yield from (f"{prefix}{name}: {kind}" for kind in kinds)
        yield from fields(f"{prefix}{name}.", field)


def surface():
    job, run, tables = (
        json.loads((ROOT / "schemas" / name).read_text())
        for name in ("job.schema.json", "run.schema.json", "columns.json")
    )
    columns = (f"{table}.{c['name']}: {c['type']}" for table in tables for c in tables[table])
    parts = python_names(), flags(), fields("", job), fields("", run), columns
    names = "python", "flags", "job file", "run.json", "columns"
    return {name: sorted(set(part)) for name, part in zip(names, parts, strict=True)}


@pytest.fixture(scope="module")
def today():
    return surface()


@pytest.mark.parametrize("part", RELEASED)
def test_nothing_released_is_gone(today, part):
    assert sorted(set(RELEASED[part]) - set(today[part])) == []


def test_no_new_argument_is_required(today):
    released = {entry.partition("(")[0] for entry in RELEASED["python"]}
    new = set(today["python"]) - set(RELEASED["python"])
    required = [entry for entry in new if re.search(r"\(\w+\)", entry)]
    assert [entry for entry in required if entry.partition("(")[0] in released] == []


def test_the_manual_has_every_public_name(today):
    manual = "".join(file.read_text() for file in (ROOT / "docs").rglob("*.md"))
    names = {re.split(r"[( ]", entry)[0].split(".")[-1] for entry in today["python"]}
    names |= {entry.split()[1] for entry in today["flags"]}
    known = set(re.findall(r"--[\w-]+|\w+", manual))
    assert sorted(name for name in names - known if not name.startswith("_")) == []


def test_python_takes_every_option_of_a_job_file():
    for key in {entry.partition(":")[0] for entry in RELEASED["job file"]} - {"edges", "json"}:
        with pytest.raises(wd.InputError) as refusal:
            wd.detect(None, **{key: None, "workers": 0})
        assert "There is no option" not in str(refusal.value)
