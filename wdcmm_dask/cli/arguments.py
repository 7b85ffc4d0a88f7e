"""The commands and their parser. An option that is not given is left to the API's default."""

import argparse
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from wdcmm_dask._version import __version__
from wdcmm_dask.cli import keys
from wdcmm_dask.cli.keys import CHOICES, EDGES, SIDES, name_of


class Command(NamedTuple):
    """A command's arguments are declared as in `keys`. The `required` ones make its usage line."""

    summary: str
    description: str
    examples: Sequence[str]
    required: Mapping[str, str]
    options: Mapping[str, str] = {}
    groups: Mapping[str, Mapping[str, str]] = {}


def _of_detect(*names: str) -> dict[str, str]:
    """Return the declarations of some options of `detect`, for another command."""
    declared = {name_of(each[0]): each for group in keys.DETECT.values() for each in group.items()}
    return dict(declared[name] for name in names)


_RESULT, _QUIET = {"RESULT": "the result folder"}, _of_detect("quiet")
_TABLE_FILE = {"--out FILE": "a name that ends in .csv or .parquet"}
_TABLE_OPTIONS = {"--overwrite": "replace a file that is there", **_QUIET}
_INHERITED = "input (default: as in the result's own run; --filter '' lifts its filters)"
_READING = {_INHERITED: keys.COLUMNS | keys.ROWS, **keys.TEXT, **keys.CLUSTER}
_MODEL = {
    "two sides (--nodes and --degree then describe the sources)": {
        "--bipartite": "draw sources and targets apart",
        "--targets N": "how many (default: a tenth of --nodes)",
        "--directed": "each group sends to the next",
    },
    "a simple model": {
        "--nodes N": "how many nodes (default: 1000)",
        "--k N|many": "how many communities (default: 3)",
        "--degree X": "the mean number of edges at a node (default: 30)",
        "--mixed X": "the fraction of the nodes that are in two communities (default: 0.3)",
        "--between X": "the rate of edges between communities, over that within (default: 0.05)",
        "--hubs SHAPE": "draw the nodes' activity from a Pareto law, as in 2.5",
        "--negative X": "the fraction of the edges that are negative, between communities",
    },
    "with --k many, where --degree is 20 and --hubs 2.5 unless given": {
        "--sizes LOW:HIGH": "the communities' members, log-uniform (default: 20:200)",
        "--stray X": "the fraction of the edges that ignore the communities (default: 0.2)",
        "--most N": "the most communities of a mixed node (default: 2)",
        "--levels N": "nest the communities; it implies --k many, and 0 for --mixed",
        "--branching N": "with --levels, the children of a community (default: 4)",
    },
    "or a given model, in .npy files or CSV files with no header": {
        "--shares FILE": "a row of k shares for each node",
        "--block-matrix FILE": "k by k rates of edges between the communities",
        "--theta FILE": "each node's activity (default: 1)",
    },
    "weights": {
        "--distribution NAME": f"{', '.join(CHOICES['distribution'])} (default: the first)",
        "--parameter X": "the distribution's own, such as the normal's variance",
        "--scale X": "a factor on every mean; for counts, it takes the place of --degree",
        "--mask X": "the fraction of the pairs that may have an edge",
        "--self-loops": "whether nodes have edges to themselves (default: drop)",
    },
}

COMMANDS = {
    "detect": Command(
        "find the communities of an edge list",
        "Find the communities of an edge list, and each node's share in them.",
        examples=[
            "wdcmm detect edges/ --out communities/",
            "wdcmm detect edges/ --k many --out communities/",
            "wdcmm detect edges/ --levels --max-size 100 --out communities/",
            "wdcmm detect purchases.csv --bipartite --out communities/",
            "wdcmm detect logins.csv --source account --target device --target ip --out rings/",
            "wdcmm detect 'lake/2026-*/' --weight amount --k 2:16 --out communities/",
        ],
        required=EDGES | keys.OUT,
        groups=keys.DETECT,
    ),
    "run": Command(
        "run a job file",
        "Run a TOML file whose keys are the options of detect, with underscores.",
        ["wdcmm run jobs/nightly.toml --set lake=lake --set date=2026-01-02 --set previous="],
        required={"JOB.toml": "the job file"},
        options={"--set NAME=VALUE": "fill the placeholder {NAME}; repeatable"}
        | _of_detect("overwrite", "json", "quiet"),
        groups={"cluster": _of_detect("scheduler", "scheduler_file", "min_workers", "scratch")},
    ),
    "generate": Command(
        "draw a graph with known communities",
        "Draw a graph from the WDCMM model, as DIR/edges/ and DIR/truth/.",
        examples=[
            "wdcmm generate --nodes 100000 --k 8 --degree 40 --hubs 2.5 --out graph/",
            "wdcmm generate --shares pi.csv --block-matrix p.csv --distribution normal --out g/",
        ],
        required={"--out DIR": "the folder for the graph"},
        options={"--overwrite": "replace a graph that is there"} | _of_detect("seed", "quiet"),
        groups=_MODEL | keys.CLUSTER,
    ),
    "score": Command(
        "compare a result with known memberships",
        "Compare a result with known memberships, over the nodes that both have.",
        ["wdcmm score communities/ --truth graph/truth/"],
        required={
            **_RESULT,
            "--truth FILE": "Parquet or text with node, community and perhaps share; or Parquet "
            "with node and the lists shares or communities",
        },
        options={
            "--level I": "the result's level; 0 is the coarsest (default: the finest)",
            "--truth-level I": "the truth's level; 0 is the coarsest (default: the finest)",
            "--json": "print the scores as JSON",
        },
    ),
    "report": Command(
        "write the page of a stored result",
        "Write RESULT/report.html from a stored result. The edges are not needed.",
        examples=[
            "wdcmm report communities/",
            "wdcmm report communities/ --nodes accounts.csv --label name",
        ],
        required=_RESULT,
        groups=keys.ATTRIBUTES
        | {"a table in text": _of_detect("separator", "encoding", "decimal")}
        | keys.CLUSTER,
    ),
    "assign": Command(
        "place new nodes in the communities of a result",
        "Write DIR/memberships/ for the nodes of EDGES that RESULT does not have.",
        ["wdcmm assign communities/ new-edges.parquet --out placed/"],
        required=_RESULT | EDGES | {"--out DIR": "the folder to write to"},
        options={"--overwrite": "replace what an assign wrote"} | _QUIET,
        groups=_READING,
    ),
    "explain": Command(
        "say why a node is where it is",
        "Add up one node's edges by community, beside what chance would give.",
        ["wdcmm explain communities/ edges/ --node 48201"],
        required=_RESULT | EDGES | {"--node ID": "its id; bytes in hexadecimal"},
        options={"--json": "print the rows as JSON", "--quiet": "print no progress"},
        groups=_READING,
    ),
    "expand": Command(
        "rank the nodes that belong with some known ones",
        "For each label, list the nodes that most likely belong with its seeds.",
        ["wdcmm expand communities/ edges/ --seeds known.csv --out ranked.csv"],
        required=_RESULT | EDGES | _of_detect("seeds") | _TABLE_FILE,
        options={"--top N": "the most nodes for each label (default: 100)"} | _TABLE_OPTIONS,
        groups=_READING,
    ),
    "history": Command(
        "follow communities along a chain of runs",
        "List each birth, split, merge and end along a chain of --previous runs.",
        ["wdcmm history lake/communities/* --out history.csv"],
        required={"RESULTS...": "the folders, in any order"} | _TABLE_FILE,
        options=_TABLE_OPTIONS,
    ),
    "export": Command(
        "write a result for a warehouse, a spreadsheet or Gephi",
        "Write a row for each membership; or the communities or nodes as a graph.",
        examples=[
            "wdcmm export communities/ memberships.csv",
            "wdcmm export communities/ s3://bucket/memberships --format delta --run 2026-01-02",
            "wdcmm export communities/ nodes.gexf --edges edges/",
        ],
        required=_RESULT | {"OUT": "a file, or the folder of a Delta table"},
        options={
            "--format": "the form of the output (default: by OUT's suffix)",
            "--run NAME": "the value of the column run (default: the folder's name)",
            "--edges EDGES...": "write the nodes and these edges as the graph",
            "--overwrite": "replace a file, or a run's other rows",
            **_QUIET,
        },
        groups=keys.ATTRIBUTES | _READING,
    ),
}


class _StoreOnce(argparse.Action):
    """Refuse an option that is given twice, where argparse would keep the last value."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        if hasattr(namespace, self.dest):
            raise argparse.ArgumentError(
                self, "it is given twice, and takes one value. Give it once"
            )
        setattr(namespace, self.dest, values)


class _Parser(argparse.ArgumentParser):
    def __init__(self, examples: Sequence[str], **options: Any) -> None:
        super().__init__(
            epilog="\n  ".join(["examples:", *examples]),
            formatter_class=argparse.RawDescriptionHelpFormatter,
            argument_default=argparse.SUPPRESS,
            # An abbreviation that works today would break when an option is added.
            allow_abbrev=False,
            **options,
        )


def parse(argv: Sequence[str] | None) -> dict[str, Any]:
    parser = build_parser()
    arguments, unknown = parser.parse_known_args(argv)
    if unknown:
        # argparse would answer with the usage of `wdcmm`, which names no option of the command.
        name = f"wdcmm {arguments.command}"
        parser.exit(2, f"wdcmm: error: {name} does not take {' '.join(unknown)}. See {name} -h.\n")
    values: dict[str, str] = {}
    for name, equals, value in (each.partition("=") for each in getattr(arguments, "set", ())):
        if not equals or name in values:
            fault = "is given twice" if equals else "has no value"
            parser.exit(2, f"wdcmm: error: --set {name} {fault}. Give it once, as NAME=VALUE.\n")
        values[name] = value
    return vars(arguments) | ({"set": values} if values else {})


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="wdcmm",
        description="Find overlapping communities in large weighted and signed graphs.",
        examples=["wdcmm detect edges.parquet --out communities/"],
    )
    parser.add_argument("--version", action="version", version=f"wdcmm-dask {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, command in COMMANDS.items():
        own = subparsers.add_parser(
            name,
            help=command.summary,
            description=command.description,
            usage=f"%(prog)s {' '.join(command.required)} [options]",
            examples=command.examples,
        )
        _add_arguments(own, command.required, required=True)
        _add_arguments(own, command.options)
        for title, options in command.groups.items():
            _add_arguments(own.add_argument_group(title), options)
    return parser


def _add_arguments(group: Any, declared: Mapping[str, str], required: bool = False) -> None:
    sides = group.add_mutually_exclusive_group() if "--no-bipartite" in declared else None
    for usage, meaning in declared.items():
        flag, _, value = usage.removesuffix("...").partition(" ")
        name, nargs = name_of(usage), "+" if usage.endswith("...") else None
        if not flag.startswith("--"):
            group.add_argument(name, nargs=nargs, metavar=flag, help=meaning)
        elif sides and flag in SIDES:
            action = "store_true" if flag == "--bipartite" else "store_false"
            sides.add_argument(flag, dest="bipartite", action=action, help=meaning)
        elif keys.is_switch(usage):
            group.add_argument(flag, action="store_true", help=meaning)
        else:
            group.add_argument(
                flag,
                action="append" if name in keys.REPEATABLE else _StoreOnce,
                nargs=nargs,
                type=int if name in ("level", "truth_level") else None,
                choices=CHOICES.get(name),
                required=required,
                metavar=value or None,
                help=meaning,
            )
