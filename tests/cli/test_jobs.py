import json
import re
import tomllib
from pathlib import Path

import jsonschema
import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

import wdcmm_dask as wd
from tests.helpers import TWO_TRIANGLES, planted, shares_of, write
from tests.services import wdcmm
from wdcmm_dask.cli import main
from wdcmm_dask.cli.jobfile import read_job
from wdcmm_dask.cli.keys import JOB
from wdcmm_dask.spec.results import RUN

JOBS = Path(__file__).parents[2] / "jobs"


def labels(result):
    return result.to_pandas().set_index("node")["community"]


def test_a_nightly_job_keeps_its_numbering(processes, bucket):
    first, truth = planted(k=6)
    # Another 5% of the edges, all within the smallest community, to which they bring new nodes.
    rng, changed = np.random.default_rng(0), len(first["src"]) // 20
    smallest = np.flatnonzero(truth[:, truth.sum(axis=0).argmin()] == 1)
    second = {name: values.copy() for name, values in first.items()}
    second["src"][:changed] = rng.choice(smallest, changed)
    second["dst"][:changed] = rng.integers(3000, 3200, changed)

    previous = ""
    for date, columns in (("2026-01-01", first), ("2026-01-02", second)):
        write(f"{bucket}/edges/day={date}/part-0.parquet", columns)
        values = f"--set=lake={bucket}", f"--set=date={date}", f"--set=previous={previous}"
        job = wdcmm(
            "run", JOBS / "nightly.toml", *values, "--scheduler", processes.scheduler.address
        )
        summary, log = job.communicate()
        assert job.returncode == 0, log
        assert all(
            re.match(r"\d{4}-\d\d-\d\dT[\d:]{8}Z [ -~]+$", line) for line in log.splitlines()
        )
        previous = f"{bucket}/communities/{date}"

    old, new = (wd.load(f"{bucket}/communities/2026-01-0{day}") for day in (1, 2))
    moved = int((labels(new)[: len(truth)] != labels(old)).sum())
    assert moved < 0.05 * len(truth)
    assert not new.communities["members"].is_monotonic_decreasing
    assert new.run["previous"] == {
        **{"shared_nodes": 3000, "new_nodes": 200, "lost_nodes": 0, "moved_nodes": moved},
        **{"appeared": [], "vanished": [], "renumbered": []},
        **{"warm_start": True, "split": [], "merged": [], "unused": []},
    }
    assert f"{moved} of 3,000 nodes moved" in summary
    assert "dummy-secret" not in json.dumps(new.run) + log
    jsonschema.validate(new.run, RUN)


def cliques(path, **sizes):
    pairs = [
        (f"{name}{i}", f"{name}{j}")
        for name, size in sizes.items()
        for i in range(size)
        for j in range(i)
    ]
    return write(path, dict(zip(("src", "dst"), zip(*pairs, strict=True), strict=True)))


def test_communities_appear_and_vanish(tmp_path, small_blocks):
    def night(previous, **sizes):
        edges = cliques(tmp_path / "e", **sizes)
        result = wd.detect(edges, k=len(sizes), previous=previous)
        np.testing.assert_array_equal(shares_of(result).argmax(axis=1), labels(result))
        return result, {name: labels(result)[f"{name}0"] for name in sizes}

    first, numbers = night(None, a=9, b=8, c=7)
    assert numbers == {"a": 0, "b": 1, "c": 2}
    second, numbers = night(first, a=6, b=8, c=9, d=12)
    assert numbers == {"a": 0, "b": 1, "c": 2, "d": 3}
    assert [second.run["previous"][name] for name in ("appeared", "lost_nodes")] == [[3], 3]
    third, numbers = night(second, a=6, c=9, d=12)
    assert numbers == {"a": 0, "c": 2, "d": 1}
    assert [third.run["previous"][name] for name in ("vanished", "renumbered")] == [[1], [[3, 1]]]
    assert "Community 3 is now 1" in third.warnings[-1]


def test_previous_may_be_the_folder_that_is_replaced(tmp_path):
    out = tmp_path / "latest"
    with pytest.raises(wd.InputError, match=r"`previous`: .* first run"):
        wd.detect(cliques(tmp_path / "e", a=9, b=8), previous=out)
    wd.detect(tmp_path / "e", out=out)
    result = wd.detect(cliques(tmp_path / "e", a=7, b=9), out=out, previous=out, overwrite=True)
    assert labels(result)["a0"] == 0


@pytest.mark.parametrize("path", sorted(JOBS.glob("*.toml")), ids=lambda path: path.name)
def test_the_examples_follow_the_schema(path):
    job = tomllib.loads(path.read_text())
    jsonschema.validate(job, JOB)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(job | {"methd": "scd"}, JOB)


def test_the_local_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "demo" / "baskets.parquet", TWO_TRIANGLES)
    assert main(["run", str(JOBS / "local.toml"), "--quiet"]) == 0
    assert wd.load("demo/result").k == 2


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_placeholders_are_filled_once_as_plain_text(tmp_path, encoding):
    (path := tmp_path / "job.toml").write_text('edges = ["é/{a}/{{a}}"]\r\nout = "{a}"', encoding)
    assert read_job(path, {"a": '"{b}\\1'}) == {"edges": ['é/"{b}\\1/{a}'], "out": '"{b}\\1'}


@pytest.mark.parametrize(
    ("line", "options", "message"),
    [
        ("self-loops = 'keep'", [], "Did you mean 'self_loops'"),
        ("overwrite = 'no'", [], "overwrite must be of the type boolean"),
        ("k = true", [], "k must be of the type"),
        ("k = '{k}'", [], "Add --set k=VALUE"),
        ('filter = ["{previous}"]', ["--set", "previos=1"], "is 'previos' a slip"),
        ("", ["--set", "date=1"], "--set date fills nothing"),
        ("method = 'best'", [], "Use one of"),
        ("k = ", [], "not valid TOML"),
    ],
)
def test_faults_in_a_job_file(tmp_path, capsys, line, options, message):
    (path := tmp_path / "job.toml").write_text(f"edges = 'e'\nout = 'o'\n{line}")
    assert main(["run", str(path), *options]) == 2
    assert message in capsys.readouterr().err


def test_the_notebook_runs_against_a_separate_scheduler(processes, tmp_path, monkeypatch):
    monkeypatch.setenv("DASK_SCHEDULER_ADDRESS", processes.scheduler.address)
    monkeypatch.setenv("EDGES", str(write(tmp_path / "e", planted(nodes=400)[0])))
    notebook = nbformat.read(JOBS / "remote.ipynb", as_version=4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    assert wd.load(tmp_path / "communities").k == 4


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("edges = 'e'\nout = 'caf\u00e9'".encode("cp1252"), "not UTF-8: line 2 has the byte 0xE9"),
        ("edges\u00a0= 'e'".encode(), r"non-breaking space \(U\+00A0\)"),
        ("edges = \u201ce\u201d".encode(), "left double quotation mark"),
    ],
)
def test_characters_that_spoil_a_job_file_are_named(tmp_path, content, message):
    (path := tmp_path / "job.toml").write_bytes(content)
    with pytest.raises(wd.InputError, match=message):
        read_job(path, {})


@pytest.mark.parametrize(("line", "is_many"), [('k = "many"', True), ("levels = false", False)])
def test_the_warm_up_is_for_the_job_files_kind_of_run(tmp_path, monkeypatch, line, is_many):
    edges, started = write(tmp_path / "e", TWO_TRIANGLES), []
    (job := tmp_path / "job.toml").write_text(f"edges = '{edges}'\nout = '{tmp_path}/r'\n{line}")
    monkeypatch.setattr("wdcmm_dask.cli.start_if_cold", started.append)
    monkeypatch.setattr("wdcmm_dask.kernels.cache.skip_extensions", lambda: None)
    assert main(["run", str(job), "--quiet"], own_process=True) == 0
    assert started == [is_many]
