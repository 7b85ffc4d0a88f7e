import json
from decimal import Decimal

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
        until(lambda: "Refining" in job.stderr.readline())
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
