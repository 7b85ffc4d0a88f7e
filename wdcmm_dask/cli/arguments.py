"""The command line's arguments. Only what the user gave is passed on; defaults live elsewhere."""

import argparse
from typing import Any

from wdcmm_dask._version import __version__
from wdcmm_dask.options import CHOICES, flag


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="wdcmm",
        description="Find overlapping communities in large weighted and signed graphs.",
        **_with_examples("wdcmm detect edges.parquet --out communities/"),
    )
    parser.add_argument("--version", action="version", version=f"wdcmm-dask {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _add_detect(commands)
    return parser


def _with_examples(*examples: str) -> dict[str, Any]:
    return {
        "epilog": "examples:\n" + "\n".join(f"  {example}" for example in examples),
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "argument_default": argparse.SUPPRESS,
        # An abbreviation that works today would break when an option is added.
        "allow_abbrev": False,
    }


def _add_detect(commands: Any) -> None:
    parser = commands.add_parser(
        "detect",
        help="find the communities of an edge list",
        description="Find the communities of an edge list, and each node's share in them.",
        usage="%(prog)s EDGES... --out DIR [options]",
        **_with_examples(
            "wdcmm detect edges/ --out communities/",
            "wdcmm detect 'lake/2026-*/' --weight amount --k 2:16 --out communities/",
        ),
    )
    parser.add_argument("edges", nargs="+", metavar="EDGES", help="files, folders, globs or URLs")
    parser.add_argument("--out", required=True, metavar="DIR", help="the result folder")
    _switch(parser, "overwrite", "replace a result that is already there")
    _switch(parser, "json", "print run.json in place of the summary")
    _switch(parser, "quiet", "print no progress and no summary")

    group = parser.add_argument_group("method")
    group.add_argument(
        "--k", metavar="auto|N|LOW:HIGH", help="how many communities (default: auto)"
    )
    _choice(group, "method", "the estimator")
    group.add_argument("--margin", choices=CHOICES["margin"], help="the width of SVM-cone's band")
    _choice(group, "structure", "whether edges run within or between communities")
    group.add_argument("--seed", metavar="N", help="the random seed (default: 0)")

    group = parser.add_argument_group("input")
    for role in ("source", "target", "weight"):
        group.add_argument(flag(role), metavar="COL", help=f"the {role} column (default: by name)")
    _switch(group, "unweighted", "count every row as 1")
    _choice(group, "duplicates", "how rows for one pair combine")
    _choice(group, "self_loops", "rows that join a node to itself")
    _choice(group, "invalid", "rows with a missing id or a weight that is not finite")

    group = parser.add_argument_group("cluster (default: threads in this process)")
    group.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    group.add_argument("--workers", metavar="N", help="start N worker processes")
    group.add_argument("--threads", metavar="N", help="threads for each worker")
    group.add_argument("--memory-limit", metavar="SIZE", help="memory for each worker, as in 4GB")


def _switch(group: Any, name: str, meaning: str) -> None:
    group.add_argument(flag(name), action="store_true", help=meaning)


def _choice(group: Any, name: str, meaning: str) -> None:
    choices = CHOICES[name]
    group.add_argument(flag(name), choices=choices, help=f"{meaning} (default: {choices[0]})")
