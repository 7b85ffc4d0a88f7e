"""Take each tuned rule of a run with no options out in turn, and count what is lost."""

import argparse
import math
import warnings
from collections import Counter
from pathlib import Path
from unittest.mock import patch

import numpy as np
from accuracy import TRUE_K
from defaults import KINDS, VERDICTS, edges_of, verdict

import wdcmm_dask as wd

#: For each rule, the name that holds it, and a value that switches it off.
RULES = {
    "none": ("chooser._PRICE", 1),
    "the price of a community": ("chooser._PRICE", 0),
    "the eigengap decides close cases": ("chooser.CLOSE", 1),
    "further communities that stand apart": ("chooser._stands_apart", lambda *_: False),
    "edges within are preferred": ("chooser._ASSORTATIVE", 1),
    "eigenvectors are preferred": ("chooser._holds_its_own", lambda *_: False),
    "EM is undone where weights mislead it": ("refinement._KEPT", -math.inf),
    "the spectrum must show k": ("diagnostics._shows_in_the_spectrum", lambda _: True),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graphs", type=Path, help="the folder of public graphs")
    parser.add_argument("--draws", type=int, default=25, help="of each kind")
    parser.add_argument("--seed", type=int, default=100)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", wd.ResultWarning)
    print(f"| without | {' | '.join(VERDICTS)} | the paper's K |\n{'|---' * 6}|")
    for rule, (name, off) in RULES.items():
        with patch(f"wdcmm_dask.selection.{name}", off):
            counts = Counter()
            for number, kind in enumerate(KINDS):
                for draw in range(arguments.draws):
                    matrix, labels = kind(np.random.default_rng([arguments.seed, number, draw]))
                    counts[verdict(wd.detect(edges_of(matrix)), labels)] += 1
            files = {arguments.graphs / f"paper/{graph}.parquet": k for graph, k in TRUE_K.items()}
            found = sum(wd.detect(file).k == k for file, k in files.items())
        print(f"| {rule} | {' | '.join(str(counts[each]) for each in VERDICTS)} | {found} |")


if __name__ == "__main__":
    main()
