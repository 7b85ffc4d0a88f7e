import re
import shlex
from pathlib import Path

import pytest

from tests.helpers import planted, write
from wdcmm_dask.cli.arguments import build_parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(language):
    texts = (page.read_text(encoding="utf-8") for page in PAGES)
    return [code for text in texts for code in re.findall(f"```{language}\n(.*?)```", text, re.S)]


@pytest.mark.parametrize("code", examples("python"))
def test_python_examples_run(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "edges" / "part.parquet", planted(nodes=300)[0])
    exec(code, names := {})
    assert "result" not in names or names["result"].k == 4


def test_commands_use_options_that_exist():
    lines = "".join(examples("sh")).replace("\\\n", "").splitlines()
    commands = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("wdcmm ")]
    assert {build_parser().parse_args(command).command for command in commands} == {"detect", "run"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
