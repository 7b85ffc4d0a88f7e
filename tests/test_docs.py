import inspect
import re
import shlex
import shutil
from pathlib import Path

import pandas as pd
import pytest

import wdcmm_dask as wd
from tests.helpers import planted, write
from tests.test_guides import GUIDES
from wdcmm_dask.cli import main
from wdcmm_dask.cli.arguments import COMMANDS, build_parser

ROOT = Path(__file__).parents[1]
PAGES = {
    page: page.read_text("utf-8")
    for pattern in ("*.md", "docs/**/*.md", "deploy/*.md")
    for page in sorted(ROOT.glob(pattern))
}
#: The guides and the deployment have tests of their own.
WITH_EXAMPLES = [page for page in PAGES if page not in GUIDES and page.parent.name != "deploy"]


def examples(page, language):
    return re.findall(f"```{language}\n(.*?)```", PAGES[page], re.S)


def commands(text):
    lines = (line.strip() for line in text.replace("\\\n", "").splitlines())
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("wdcmm ")]


@pytest.fixture
def files(tmp_path, monkeypatch):
    """What the examples read: one graph of 4 communities, in each of their forms."""
    monkeypatch.chdir(tmp_path)
    edges = pd.DataFrame(planted(nodes=300)[0])
    write("edges/day=2026-01-02/part.parquet", edges.assign(country="FR"))
    write("lake/2026-01/part.parquet", edges.rename(columns={"weight": "amount"}))
    write("messages.parquet", edges[::2])
    write("trades.parquet", edges[1::2])
    write("logins.parquet", {"account": edges["src"], "device": edges["dst"], "ip": edges["dst"]})
    accounts = pd.DataFrame({"id": range(300), "name": "Ann", "country": "FR", "age": 30})
    accounts.to_csv("accounts.csv", index=False)
    edges.to_csv("export.csv", sep=";", decimal=",", index=False)
    edges.assign(rating=edges["weight"]).to_csv(
        "ratings.txt.gz", sep=" ", header=False, index=False
    )


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_the_examples_run(page, files):
    for code in examples(page, "python"):
        if "import anndata" in code:
            pytest.importorskip("anndata")
        exec(code, names := {})
        assert "result" not in names or names["result"].k == 4
    for command in commands("".join(examples(page, "sh"))):
        build_parser().parse_args(command)
        # Those that need a cluster or a bucket have their like in tests/engine and tests/storage.
        if not any("://" in word for word in command):
            shutil.rmtree("communities", ignore_errors=True)
            if command[0] in ("report", "export"):
                wd.detect("edges/", out="communities/")
            assert main(command) == 0


def test_links_lead_somewhere():
    def anchors(page):
        headings = re.findall("^#+ (.*)", PAGES[page], re.M)
        return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}

    broken = [
        (page.name, path, anchor)
        for page, text in PAGES.items()
        for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text)
        for target in [(page.parent / path).resolve() if path else page]
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert broken == []


@pytest.mark.parametrize("command", [[], *([name] for name in COMMANDS)], ids=str)
def test_every_help_has_a_valid_example(command, capsys):
    with pytest.raises(SystemExit):
        main([*command, "--help"])
    shown = commands(capsys.readouterr().out.partition("examples:")[2])
    assert {build_parser().parse_args(each).command for each in shown} == {*(command or ["detect"])}


def test_every_public_name_has_a_docstring():
    public = {name: getattr(wd, name) for name in wd.__all__}
    for owner in (wd.Result, wd.Graph, wd.WDCMM):
        public |= {name: member for name, member in vars(owner).items() if name[0] != "_"}
    assert [name for name in public if not inspect.getdoc(public[name])] == []
