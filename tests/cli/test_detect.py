import json
import os
import subprocess
import sys

import pytest

from tests.helpers import TWO_TRIANGLES, write
from wdcmm_dask.cli import main


def test_from_the_shell(tmp_path):
    write(tmp_path / "edges" / "part.parquet", TWO_TRIANGLES)
    command = [sys.executable, "-m", "wdcmm_dask", "detect", "edges/*.parquet", "--out", "out"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout.startswith("2 communities in 6 nodes and 7 edges")
    assert "Reading the edges" in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize("temporary", ["", "long" * 30], ids=["forked", "spawned"])
def test_worker_processes_from_a_folder_of_scripts(tmp_path, temporary):
    write(tmp_path / "e", TWO_TRIANGLES)
    (tmp_path / "dask.py").write_text("raise SystemExit('not the library')")
    (tmp_path / temporary).mkdir(exist_ok=True)
    env = os.environ | {"TMPDIR": str(tmp_path / temporary)} if temporary else None
    command = [sys.executable, "-P", "-m", "wdcmm_dask", "detect", "e", "--out", "out"]
    command += ["--workers", "1", "--json", "--quiet"]
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert "not the library" not in done.stderr
    assert json.loads(done.stdout)["k"] == 2


def test_json_on_a_separate_scheduler(processes, tmp_path, capsys):
    edges, out = write(tmp_path / "e", TWO_TRIANGLES), tmp_path / "out"
    where = ["--scheduler", processes.scheduler.address]
    assert main(["detect", str(edges), "--out", str(out), "--k", "2", "--json", *where]) == 0
    assert json.loads(capsys.readouterr().out) == json.loads((out / "run.json").read_text())


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        (None, [], "No file at"),
        (TWO_TRIANGLES, ["--source", "from"], "has no column 'from'"),
        (
            TWO_TRIANGLES | {"weight": [1.0] * 6 + [float("nan")]},
            [],
            "src='f', dst='d', weight=nan",
        ),
        ({"src": [], "dst": []}, [], "no rows"),
        ({"src": [1, 2], "dst": [1, 2]}, [], "joins a node to itself"),
        (TWO_TRIANGLES | {"weight": [0] * 7}, [], "every weight is zero"),
        ({"src": [1, 2], "dst": [2, 1], "weight": [1, -1]}, [], "come to zero"),
        (TWO_TRIANGLES, ["--k", "9"], "k=9 is too many"),
        (TWO_TRIANGLES, ["--memory-limit", "lots"], "such as 4GB"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_nothing(tmp_path, capfd, columns, options, message):
    edges, out = tmp_path / "e.parquet", tmp_path / "out"
    if columns is not None:
        write(edges, columns)
    assert main(["detect", str(edges), "--out", str(out), "--quiet", *options]) == 2
    printed = capfd.readouterr()
    assert message in printed.err
    assert printed.err.count("\n") == 1
    assert not printed.out
    assert not out.exists()
