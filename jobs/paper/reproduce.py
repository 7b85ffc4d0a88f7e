"""Redo the paper: Experiments 1 to 5, and the tables for real graphs. Needs the plot extra."""

import argparse
import os
from pathlib import Path

import pandas as pd
import simulations
from distributed import Client, as_completed
from figures import draw_experiments, draw_sweeps
from tables import markdown, real_data


def simulate(client: Client, out: Path, draws: int, quick: bool) -> pd.DataFrame:
    """Every draw's rows. They are kept in `out` as they come, and a rerun adds what is missing."""
    file = out / "draws.csv"
    kept = pd.read_csv(file) if file.exists() else None
    keys = [*simulations.Setting._fields, "seed"]
    done = set() if kept is None else set(kept[keys].itertuples(index=False, name=None))
    settings = simulations.settings(quick)
    wanted = [(each, 1000 * seed + at) for seed in range(draws) for at, each in enumerate(settings)]
    client.upload_file(simulations.__file__)
    tasks = [
        client.submit(simulations.one_draw, *each, pure=False)
        for each in wanted
        if (*each[0], each[1]) not in done
    ]
    for finished, (_, rows) in enumerate(as_completed(tasks, with_results=True), 1):
        pd.DataFrame(rows).to_csv(file, mode="a", header=not file.exists(), index=False)
        print(f"{finished} of {len(tasks)} draws", end="\r", flush=True)
    order = pd.DataFrame([(*setting, seed) for setting, seed in wanted], columns=keys)
    return order.merge(pd.read_csv(file)).astype({"found_k": float})


def at_largest_rho(draws: pd.DataFrame, measure: str) -> str:
    cases = draws["distribution"] + ", " + draws["structure"]
    top = draws[draws["rho"] == draws.groupby(cases)["rho"].transform("max")]
    means = top.pivot_table(measure, cases, "method", sort=False).dropna(axis=1)
    rows = {case: [f"{value:.3f}" for value in row] for case, row in means.iterrows()}
    return markdown([measure, *means.columns], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="the folder for the tables and figures")
    parser.add_argument("--graphs", type=Path, help="a folder of edge lists, for the real data")
    parser.add_argument("--quick", action="store_true", help="two values of rho, and one draw")
    parser.add_argument("--draws", type=int, help="for each setting (default: 50)")
    parser.add_argument("--scheduler", help="a Dask scheduler (default: a process for each core)")
    arguments = parser.parse_args()
    (out := arguments.out).mkdir(parents=True, exist_ok=True)
    local = {
        "n_workers": os.cpu_count(),
        "threads_per_worker": 1,
        "dashboard_address": "127.0.0.1:0",
    }
    with Client(arguments.scheduler) if arguments.scheduler else Client(**local) as client:
        draws = simulate(
            client, out, arguments.draws or (1 if arguments.quick else 50), arguments.quick
        )
        draw_experiments(draws, out)
        measures = ("hamming", "hamming_induced", "relative", "onmi_lfk", "seconds", "found_k")
        tables = [at_largest_rho(draws, measure) for measure in measures]
        if arguments.graphs:
            text, sweeps = real_data(arguments.graphs)
            draw_sweeps(sweeps, out)
            tables.append(text)
    (out / "tables.md").write_text("\n".join(tables))
    print(f"\nThe tables and figures are in {out}")


if __name__ == "__main__":
    main()
