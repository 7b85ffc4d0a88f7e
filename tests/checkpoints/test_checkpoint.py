import json
import shutil
import time
from decimal import Decimal
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

import wdcmm_dask as wd
from tests.helpers import TWO_TRIANGLES, planted, write
from tests.services import until, wdcmm


def test_a_killed_job_continues_from_its_last_stage(tmp_path):
    edges = write(tmp_path / "e", planted(nodes=30_000)[0])
    command = [
        "detect",
        edges,
        "--k",
        7,
        "--out",
        tmp_path / "out",
        "--checkpoint",
        tmp_path / "kept",
    ]
    with wdcmm(*command) as job:
        until(lambda: "Fitting the shares" in job.stderr.readline())
        job.kill()
    run = json.loads(wdcmm(*command, "--json").communicate()[0])
    assert run["resumed"] == ["load", "solve"]
    assert not {"load", "solve"} & set(run["seconds"])
    assert wd.load(tmp_path / "out").to_pandas().equals(wd.detect(edges, k=7).to_pandas())


@pytest.mark.thorough(anywhere=["s3"])
def test_a_checkpoint_serves_only_the_same_input_and_options(processes, anywhere, small_blocks):
    columns, _ = planted(nodes=200)
    edges = write(f"{anywhere}/edges/part", columns)

    def run(**options):
        return wd.detect(
            edges, checkpoint=f"{anywhere}/kept", client=processes, **{"k": 4} | options
        )

    first, again = run(), run()
    assert (first.run["resumed"], again.run["resumed"]) == ([], ["load", "fit"])
    assert again.to_pandas().equals(first.to_pandas())
    assert run(k=3).run["resumed"] == run(seed=1).run["resumed"] == ["load"]
    assert run(duplicates="max").run["resumed"] == []
    write(edges, columns | {"src": columns["dst"], "dst": columns["src"]})
    assert run().run["resumed"] == []


@pytest.mark.parametrize("make_id", [str, str.encode, lambda name: Decimal(ord(name))])
def test_ids_survive_a_checkpoint(tmp_path, small_blocks, make_id):
    edges = write(
        tmp_path / "e", {end: pa.array(map(make_id, ids)) for end, ids in TWO_TRIANGLES.items()}
    )
    first = wd.detect(edges, checkpoint=tmp_path / "kept")
    again = wd.detect(edges, checkpoint=tmp_path / "kept", previous=first)
    assert again.run["resumed"] == ["load", "fit"]
    assert again.to_pandas().equals(first.to_pandas())


def test_a_damaged_checkpoint_is_named(tmp_path):
    edges = write(tmp_path / "e", TWO_TRIANGLES)
    wd.detect(edges, checkpoint=tmp_path / "kept")
    for part in tmp_path.glob("kept/load-*/*-00000.npz"):
        part.write_bytes(part.read_bytes()[:-30])
    with pytest.raises(wd.InputError, match=r"load-.*damaged\. Delete its folder"):
        wd.detect(edges, checkpoint=tmp_path / "kept")


def test_a_folder_that_the_workers_cannot_see_is_refused(processes, tmp_path):
    edges = write(tmp_path / "e", TWO_TRIANGLES)
    # Each process has a memory file system of its own.
    with pytest.raises(wd.InputError, match="workers cannot see `checkpoint`"):
        wd.detect(edges, checkpoint="memory://kept", client=processes)


def test_other_code_of_the_same_version_computes_again_and_says_so(tmp_path):
    edges, package = write(tmp_path / "e", TWO_TRIANGLES), tmp_path / "new" / "wdcmm_dask"
    wd.detect(edges, k=2, checkpoint=tmp_path / "kept")
    shutil.copytree(Path(wd.__file__).parent, package)

    def run():
        command = "detect", edges, "--k", 2, "--checkpoint", tmp_path / "kept", "--no-report"
        job = wdcmm(*command, "--out", "out", "--overwrite", "--quiet", cwd=package.parent)
        said = job.communicate()[1].count("from another release of wdcmm-dask")
        return wd.load(package.parent / "out").run["resumed"], said

    assert run() == (["load", "fit"], 0)
    with open(package / "errors.py", "a") as source:
        source.write("# Another commit.\n")
    assert run() == ([], 3)


def test_a_file_that_was_new_at_the_first_run_is_the_same_at_the_second(tmp_path):
    edges = write(tmp_path / "e", TWO_TRIANGLES)
    wd.detect(edges, checkpoint=tmp_path / "kept")
    until(lambda: time.time() > edges.stat().st_ctime + 1.1)
    assert wd.detect(edges, checkpoint=tmp_path / "kept").run["resumed"] == ["load", "fit"]


@pytest.mark.parametrize("exists", [False, True])
def test_a_checkpoint_is_its_owners_alone(tmp_path, client_or_threads, exists):
    edges, kept = write(tmp_path / "e", TWO_TRIANGLES), tmp_path / "above" / "kept"
    if exists:
        kept.mkdir(parents=True)
    wd.detect(edges, checkpoint=kept, client=client_or_threads)
    made = [*kept.rglob("*"), *([] if exists else [kept])]
    assert {(path.is_dir(), path.stat().st_mode & 0o777) for path in made} == {
        (True, 0o700),
        (False, 0o600),
    }


@pytest.mark.parametrize(
    "record",
    [
        "os:mkdir",
        "wdcmm_dask.edges.file:Place",
        "wdcmm_dask.storage.place:Place",
        "wdcmm_dask.edges.file:pin",
        "wdcmm_dask.edges.absent:File",
    ],
)
def test_a_checkpoint_can_name_nothing_but_the_packages_own_data(tmp_path, record):
    edges = write(tmp_path / "e", TWO_TRIANGLES)
    wd.detect(edges, checkpoint=tmp_path / "kept")
    arguments = {"path": str(tmp_path / "made")} | ({"store": None} if "Place" in record else {})
    index = np.frombuffer(json.dumps({record: list(arguments.items())}).encode(), np.uint8)
    np.savez(next(tmp_path.glob("kept/load-*/stage.npz")), index=index)
    with pytest.raises(wd.InputError, match="damaged"):
        wd.detect(edges, checkpoint=tmp_path / "kept")
    assert not (tmp_path / "made").exists()
