"""Print the weighted F1 of a run with no options on the labelled graphs, beside two peers'."""

import argparse
import warnings
from pathlib import Path

import pandas as pd
from levels import weighted_f1
from many import PEERS
from peers import numbered

import wdcmm_dask as wd

FOLDERS = ("paper", "levels", "truth", "benchmarks")
#: The truth of these is no grouping of the edges: it is shares in fields, or of one side alone.
LEFT_OUT = ("dblp", "cora-words")


def labelled_graphs(graphs: Path) -> list[tuple[Path, list[Path]]]:
    """Return each graph's file, with the files of its known levels."""
    return [
        (file, truths)
        for folder in FOLDERS
        for file in sorted((graphs / folder).glob("*.parquet"))
        if (truths := list(file.parent.glob(f"{file.stem}.truth*")))
        and not file.stem.startswith(LEFT_OUT)
    ]


def scores(file: Path, truths: list[Path], seed: int) -> dict[str, float]:
    """An answer is scored against the known level that it fits best."""
    edges, known = pd.read_parquet(file).iloc[:, :3], list(map(pd.read_parquet, truths))
    result = wd.detect(edges, seed=seed)
    found = {"no options": result.to_pandas()}
    found["--k many"] = wd.detect(edges, k="many", seed=seed).to_pandas()
    ids, *ends = numbered(edges if "weight" in edges else edges.assign(weight=1.0))
    for peer, find in PEERS.items():
        found[peer] = pd.DataFrame({"node": ids, "community": find(len(ids), *ends)})
    row = {name: max(weighted_f1(own, truth) for truth in known) for name, own in found.items()}
    is_behind = row["no options"] < max(row[peer] for peer in PEERS) - 0.05
    return row | {"behind": is_behind, "warned": bool(result.warnings)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graphs", type=Path, help="the folder of public graphs")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", wd.ResultWarning)
    rows = {
        (file.parent.name, file.stem): scores(file, truths, arguments.seed)
        for file, truths in labelled_graphs(arguments.graphs)
    }
    table = pd.DataFrame(rows).T.astype(float)
    counts, table = table[["behind", "warned"]], table.drop(columns=["behind", "warned"])
    print(f"| graphs | {' | '.join(table.columns)} |\n{'|---' * (table.shape[1] + 1)}|")
    for name, own in (*((folder, table.loc[folder]) for folder in FOLDERS), ("all", table)):
        print(f"| {name} ({len(own)}) | {' | '.join(f'{mean:.2f}' for mean in own.mean())} |")
    for name, flags in counts.items():
        print(f"{name}: {', '.join(graph for _, graph in flags.index[flags > 0])}")


if __name__ == "__main__":
    main()
