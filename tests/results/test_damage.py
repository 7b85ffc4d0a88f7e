"""A damaged result gives its true data, or an error that names the file."""

import json
import random
import shutil
import warnings
from pathlib import Path

import pandas as pd
import pyarrow.parquet as pq
import pytest

import wdcmm_dask as wd
from tests.helpers import planted, write
from wdcmm_dask.cli import main
from wdcmm_dask.graph import build
from wdcmm_dask.queries.report import write_report

STORED = Path(__file__).parents[1] / "stored"
KINDS = {"few": {"k": 3}, "many": {"k": "many"}, "directed": {"k": 3, "directed": True}}
KINDS["levels"] = {"levels": True}


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """For each kind a result of two parts, and another of a like graph."""
    root = tmp_path_factory.mktemp("results")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(build, "block_count", lambda *_: 2)
        for name, seed in (("own", 0), ("foreign", 1)):
            edges = write(root / f"{name}.parquet", planted(seed, nodes=150, k=3, degree=20)[0])
            for kind, options in KINDS.items():
                wd.detect(edges, out=root / name / kind, **options)
    return root


def readers(made, kind):
    truth = pd.DataFrame({"node": range(150), "community": [0, 1, 2] * 50})

    def everything(folder):
        result = wd.load(folder)
        frames = result.to_pandas(), result.communities, result.sweep, result.links, result.tree
        run = {name: value for name, value in result.run.items() if name in stored_fields}
        return [None if frame is None else frame.to_json() for frame in frames], run

    def as_previous(folder):
        result = wd.detect(made / "own.parquet", previous=folder, **KINDS[kind])
        return result.run["previous"], result.to_pandas().to_json()

    stored_fields = set(wd.load(made / "own" / kind).run) - {"files", "checksum"}
    return {
        "load": everything,
        "lazily": lambda folder: wd.load(folder).memberships.compute().to_json(orient="values"),
        "report": lambda folder: write_report(folder, None, {})[0].read(),
        "score": lambda folder: wd.score(folder, truth),
        "previous": as_previous,
    }


def damage(file, foreign, how, rng):
    content = bytearray(file.read_bytes())
    if how == "remove":
        file.unlink()
        return
    if how == "flip":
        content[rng.randrange(len(content))] ^= 1 << rng.randrange(8)
    elif how == "zero":
        content[(at := rng.randrange(len(content) - 20)) : at + 20] = bytes(20)
    elif how == "cut":
        del content[rng.randrange(len(content) - 1) :]
    else:
        content = foreign.read_bytes()
    file.write_bytes(content)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.thorough(seed=range(1, 8))
def test_each_file_of_each_kind(made, tmp_path, kind, seed):
    rng, own, reading = random.Random(seed), made / "own" / kind, readers(made, kind)
    true = {name: read(own) for name, read in reading.items()}
    files, others = (
        sorted(file for file in (made / name / kind).rglob("*") if file.is_file())
        for name in ("own", "foreign")
    )
    for file, foreign in zip(files, others, strict=True):
        for how in ("flip", "zero", "cut", "remove", "foreign"):
            shutil.rmtree(copy := tmp_path / "copy", ignore_errors=True)
            shutil.copytree(own, copy)
            damage(copy / file.relative_to(own), foreign, how, rng)
            refusals = 0
            for name, read in reading.items():
                try:
                    with warnings.catch_warnings():
                        warnings.filterwarnings("ignore", ".*sample.parquet")
                        found = read(copy)
                except wd.InputError as error:
                    assert file.name in str(error)  # noqa: PT017
                    refusals += 1
                    continue
                if (file.name, name) == ("sample.parquet", "report"):
                    assert b"holds no sample" in found
                else:
                    assert found == true[name], (file.name, how, name)
            is_optional = file.name in ("sample.parquet", "report.html")
            assert (
                refusals == 0
                if is_optional
                else refusals or (file.name, how) == ("run.json", "flip")
            )


@pytest.fixture(params=["today", "format 1", "format 2"])
def folder(request, made, tmp_path):
    sources = {"format 1": STORED / "result-1", "format 2": STORED / "result-2" / "many"}
    return shutil.copytree(sources.get(request.param, made / "own" / "many"), tmp_path / "result")


def edit(folder, change):
    change(run := json.loads((folder / "run.json").read_text()))
    (folder / "run.json").write_text(json.dumps(run, sort_keys=True))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda run: run.pop("k"), "has no field 'k'"),
        (lambda run: run.pop("parts"), "has no field 'parts'"),
        (lambda run: run["input"].pop("rows"), "has no field 'input.rows'"),
        (lambda run: run.update(k="3"), "field 'k' is '3'"),
        (lambda run: run.update(parts=[]), "'parts' lists no file"),
        (lambda run: run.update(parts=run["parts"] * 2), "'parts' lists part-.* 2 times"),
        (lambda run: run.update(k=run["k"] + 1), "checksum|field 'k' of"),
    ],
)
def test_a_faulty_field_is_named(folder, change, message):
    edit(folder, change)
    with pytest.raises(wd.InputError, match=message) as refusal:
        wd.load(folder)
    assert "run.json" in str(refusal.value)


def test_a_part_with_half_of_its_rows(folder):
    part = min((folder / "memberships").iterdir())
    pq.write_table((table := pq.read_table(part))[: len(table) // 2], part)
    with pytest.raises(wd.InputError, match=part.name):
        wd.load(folder).to_pandas()


def test_a_tool_may_add_fields_and_lay_run_json_out_anew(folder):
    before = wd.load(folder).to_pandas()
    edit(folder, lambda run: run.update(job="nightly"))
    assert wd.load(folder).to_pandas().equals(before)


def test_a_damaged_sample_is_left_out_with_a_warning(made, tmp_path, capsys):
    shutil.copytree(made / "own" / "few", tmp_path, dirs_exist_ok=True)
    (tmp_path / "sample.parquet").write_bytes(b"PAR1")
    with pytest.warns(UserWarning, match="sample.parquet"):
        assert wd.load(tmp_path).k == 3
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        assert main(["report", str(tmp_path)]) == 0
    assert "wdcmm: warning: The plots of single nodes" in capsys.readouterr().err


@pytest.mark.parametrize("folder", ["today", "format 2"], indirect=True)
def test_an_open_result_never_gets_the_next_ones_links(made, folder):
    old = wd.load(folder)
    wd.load(made / "foreign" / "many").save(folder, overwrite=True)
    with pytest.raises(wd.InputError, match=r"links\.parquet"):
        _ = old.links


def test_text_that_means_no_does_not_overwrite(made, tmp_path):
    few, many = (wd.load(made / "own" / kind) for kind in ("few", "many"))
    few.save(tmp_path)
    for word in ("no", "False", "0", "", "never", "perhaps", None, 0):
        with pytest.raises(wd.InputError, match=r"already holds|Use True or False"):
            many.save(tmp_path, overwrite=word)
        with pytest.raises(wd.InputError, match=r"already holds|Use True or False"):
            wd.detect(made / "own.parquet", out=tmp_path, overwrite=word)
    for word in (1, True):
        parts = wd.load(tmp_path).run["parts"]
        few.save(tmp_path, overwrite=word, no_report=0)
        assert wd.load(tmp_path).run["parts"] != parts
        assert (tmp_path / "report.html").exists()
