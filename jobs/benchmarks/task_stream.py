"""Draw Dask's task stream of the paper's job: python jobs/benchmarks/task_stream.py EDGES PNG"""

import sys

import matplotlib.pyplot as plt
from dask.utils import key_split
from distributed import Client, LocalCluster, get_task_stream
from matplotlib.patches import Patch

import wdcmm_dask as wd

#: A task has the colour of the first of these words that its name holds.
STEPS = {
    "load": ("tab:blue", "Loading"),
    "multiply": ("tab:orange", "Products with the graph"),
    "solve": ("navajowhite", "The rest of the eigensolver"),
    "modularity": ("tab:red", "Modularity"),
    "corners": ("tab:green", "Corners, a task for each k"),
    "": ("silver", "Tables and snapshots"),
}


def main(edges: str, picture: str) -> None:
    quiet = {"host": "127.0.0.1", "dashboard_address": None, "security": True}
    with LocalCluster(n_workers=2, threads_per_worker=1, **quiet) as cluster, Client(cluster):
        wd.detect(edges, k="2:9", method="scd")
        with get_task_stream() as stream:
            wd.detect(edges, k="2:9", method="scd")
    workers = sorted({task["worker"] for task in stream.data})
    began = min(task["startstops"][0]["start"] for task in stream.data)
    figure, axes = plt.subplots(figsize=(9, 2.3), layout="constrained")
    for task in stream.data:
        colour = next(STEPS[word][0] for word in STEPS if word in key_split(task["key"]))
        row = f"worker {workers.index(task['worker']) + 1}"
        for span in (each for each in task["startstops"] if each["action"] == "compute"):
            left, width = span["start"] - began, span["stop"] - span["start"]
            axes.barh(row, width, left=left, color=colour, edgecolor="white", linewidth=0.2)
    axes.set_xlabel("seconds")
    legend = [Patch(color=colour, label=label) for colour, label in STEPS.values()]
    figure.legend(handles=legend, loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(picture, dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:])
