import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from wdcmm_dask.cli import main


def test_generate_detect_and_score(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savetxt("pi.csv", np.repeat(np.eye(2), 30, axis=0), delimiter=",")
    np.save("p.npy", [[1, -1], [-1, 1]])
    model = "--shares pi.csv --block-matrix p.npy --distribution normal --parameter 0.01"
    assert main(f"generate {model} --out graph --quiet".split()) == 0
    assert main(["detect", "graph/edges", "--out", "found", "--quiet"]) == 0
    assert main(["score", "found", "--truth", "graph/truth", "--json"]) == 0
    scores = json.loads(capsys.readouterr().out)
    assert (scores["k"], scores["nodes"], scores["onmi_lfk"]) == (2, 60, 1)
    assert main(["score", "found", "--truth", "graph/truth"]) == 0
    assert "1.0000  Overlapping NMI, LFK" in capsys.readouterr().out


@pytest.mark.thorough
def test_the_papers_job_in_quick_mode(tmp_path, graphs):
    (folder := tmp_path / "graphs").mkdir()
    (folder / "karate.parquet").write_bytes((graphs / "paper" / "karate.parquet").read_bytes())
    job = Path(__file__).parents[2] / "jobs" / "paper" / "reproduce.py"
    subprocess.run([sys.executable, job, tmp_path, "--quick", "--graphs", folder], check=True)
    draws = pd.read_csv(tmp_path / "draws.csv").query("distribution == 'uniform'")
    errors = draws.groupby(["structure", "method"])["hamming"].mean()["disassortative"]
    assert errors["refined"] < errors["scd"] < 0.3 < 1 < errors["occam"]
    assert "| karate | 2 | 0.3715 | 0.3715 | 0.3715 |" in (tmp_path / "tables.md").read_text()
    assert len(list(tmp_path.glob("*.png"))) == 6
