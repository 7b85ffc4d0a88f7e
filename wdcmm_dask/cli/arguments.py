"""The argument parser. Options that were not given are left out, so the API's defaults apply."""

import argparse
from collections.abc import Sequence
from typing import Any

from wdcmm_dask._version import __version__
from wdcmm_dask.cli.keys import CHOICES, OPTIONS
from wdcmm_dask.spec.options import TEXT_OPTIONS, flag

_METAVARS = {
    **dict.fromkeys(("out", "checkpoint", "previous", "scratch"), "DIR"),
    **dict.fromkeys(("source", "target", "weight", "node_id", "label", "describe"), "COL"),
    **dict.fromkeys(("nodes", "seeds"), "TABLE"),
    "within": "RESULT",
    "community": "C",
    "layer": "COL|input",
    "layer_weight": "NAME=X",
    "time": "COL",
    **dict.fromkeys(("window", "step"), "SPAN"),
    "k": "auto|few|many|N|LOW:HIGH",
    "resolution": "auto|X",
    "filter": "EXPR",
    "separator": "CHAR",
    "encoding": "NAME",
    "decimal": "MARK",
    "scheduler": "ADDRESS",
    "scheduler_file": "FILE",
    "memory_limit": "SIZE",
}
_REPEATABLE = "filter", "describe", "target", "layer_weight", "community"
_ON_A_SCHEDULER = "scheduler", "scheduler_file", "min_workers"
_MODEL_OPTIONS = {
    "a simple model": {
        "nodes": ("N", "how many nodes (default: 1000)"),
        "k": ("N|many", "how many communities (default: 3)"),
        "degree": ("X", "the mean number of edges at a node (default: 30)"),
        "mixed": ("PART", "the nodes that are in two communities (default: 0.3)"),
        "between": ("X", "P off its unit diagonal; above 1 is dis-assortative (default: 0.05)"),
        "hubs": ("SHAPE", "draw the nodes' activity from a Pareto law, as in 2.5"),
        "negative": ("PART", "the edges that are negative, and join different communities"),
    },
    "with --k many, where --degree is 20 and --hubs 2.5 unless given": {
        "sizes": ("LOW:HIGH", "the communities' members, log-uniform (default: 20:200)"),
        "stray": ("PART", "the edges that ignore the communities (default: 0.2)"),
        "most": ("N", "the most communities of a mixed node (default: 2)"),
        "levels": ("N", "nest the communities; it implies --k many, and 0 for --mixed"),
        "branching": ("N", "with --levels, the children of a community (default: 4)"),
    },
    "or a given model, in .npy files or CSV files with no header": {
        "shares": ("FILE", "Pi: a row of k shares for each node"),
        "block_matrix": ("FILE", "P: k by k"),
        "theta": ("FILE", "each node's activity (default: 1)"),
    },
    "weights": {
        "distribution": ("NAME", f"{', '.join(CHOICES['distribution'])} (default: the first)"),
        "parameter": ("X", "the distribution's own, such as the normal's variance"),
        "scale": ("X", "a factor on every mean; for counts, it takes the place of --degree"),
        "mask": ("PART", "the pairs that are kept; the others have no edge"),
        "self_loops": ("{drop,keep}", "whether nodes have edges to themselves (default: drop)"),
    },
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
        self.register("action", None, _StoreOnce)


def parse(argv: Sequence[str] | None) -> dict[str, Any]:
    parser = build_parser()
    arguments, unknown = parser.parse_known_args(argv)
    if unknown:
        # argparse would answer with the usage of `wdcmm`, which names no option of the command.
        name = f"wdcmm {arguments.command}"
        parser.exit(2, f"wdcmm: error: {name} does not take {' '.join(unknown)}. See {name} -h.\n")
    names = [name for name, _ in getattr(arguments, "set", ())]
    if twice := next((name for name in names if names.count(name) > 1), None):
        parser.exit(2, f"wdcmm: error: --set {twice} is given twice. Give it once.\n")
    return vars(arguments)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="wdcmm",
        description="Find overlapping communities in large weighted and signed graphs.",
        examples=["wdcmm detect edges.parquet --out communities/"],
    )
    parser.add_argument("--version", action="version", version=f"wdcmm-dask {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _add_detect(commands)
    _add_run(commands)
    _add_generate(commands)
    _add_score(commands)
    _add_report(commands)
    _add_assign(commands)
    _add_explain(commands)
    _add_expand(commands)
    _add_history(commands)
    _add_export(commands)
    return parser


def _add_detect(commands: Any) -> None:
    parser = commands.add_parser(
        "detect",
        help="find the communities of an edge list",
        description="Find the communities of an edge list, and each node's share in them.",
        usage="%(prog)s EDGES... --out DIR [options]",
        examples=[
            "wdcmm detect edges/ --out communities/",
            "wdcmm detect edges/ --k many --out communities/",
            "wdcmm detect edges/ --levels --max-size 100 --out communities/",
            "wdcmm detect purchases.csv --bipartite --out communities/",
            "wdcmm detect logins.csv --source account --target device --target ip --out rings/",
            "wdcmm detect 'lake/2026-*/' --weight amount --k 2:16 --out communities/",
        ],
    )
    parser.add_argument("edges", nargs="+", metavar="EDGES", help=OPTIONS["edges"][1])
    common = parser.add_argument_group("common options")
    _add_options(common, "out", "overwrite", "k", "levels")
    _add_column_options(common)
    _add_options(
        parser.add_argument_group("method"),
        *("max_size", "min_size", "resolution", "method", "margin", "structure", "seed"),
    )
    _add_options(parser.add_argument_group("output"), "confidence", "no_report", "json", "quiet")
    _add_options(parser.add_argument_group("repeated runs"), "previous", "warm_start", "checkpoint")
    _add_options(parser.add_argument_group("what is known already"), "seeds", "within", "community")
    _add_options(parser.add_argument_group("weights"), "transform", "layer_weight", "max_degree")
    _add_options(parser.add_argument_group("windows of time"), "time", "window", "step")
    _add_attribute_options(parser)
    _add_reading_options(parser, parser.add_argument_group("input"))


def _add_attribute_options(parser: argparse.ArgumentParser) -> None:
    _add_options(parser.add_argument_group("attributes"), "nodes", "node_id", "label", "describe")


def _add_column_options(group: Any) -> None:
    _add_options(group, "source", "target", "weight")
    _add_options(kinds := group.add_mutually_exclusive_group(), "bipartite")
    kinds.add_argument(
        "--no-bipartite",
        dest="bipartite",
        action="store_false",
        help="sources and targets are one kind of node, whatever they look like",
    )


def _add_reading_options(parser: argparse.ArgumentParser, group: Any) -> None:
    _add_options(group, "unweighted", "layer", "directed", "filter")
    _add_options(group, "duplicates", "self_loops", "invalid", "exact_ids")
    _add_options(parser.add_argument_group("text input"), *TEXT_OPTIONS)
    _add_cluster_options(parser)


def _add_inherited_options(parser: argparse.ArgumentParser) -> None:
    title = "input (default: as in the result's own run; --filter '' lifts its filters)"
    _add_column_options(group := parser.add_argument_group(title))
    _add_reading_options(parser, group)


def _add_run(commands: Any) -> None:
    parser = commands.add_parser(
        "run",
        help="run a job file",
        description="Run a TOML file whose keys are the options of detect, with underscores.",
        examples=[
            "wdcmm run jobs/nightly.toml --set lake=lake --set date=2026-01-02 --set previous="
        ],
    )
    parser.add_argument("job", metavar="JOB.toml", help="the job file")
    parser.add_argument(
        "--set",
        action="append",
        type=_parse_assignment,
        metavar="NAME=VALUE",
        help="fill the placeholder {NAME}; repeatable",
    )
    _add_options(parser, "overwrite", "json", "quiet", *_ON_A_SCHEDULER, "scratch")


def _add_generate(commands: Any) -> None:
    parser = commands.add_parser(
        "generate",
        help="draw a graph with known communities",
        description="Draw a graph from the WDCMM model, as DIR/edges/ and DIR/truth/.",
        usage="%(prog)s --out DIR [options]",
        examples=[
            "wdcmm generate --nodes 100000 --k 8 --degree 40 --hubs 2.5 --out graph/",
            "wdcmm generate --shares pi.csv --block-matrix p.csv --distribution normal --out g/",
        ],
    )
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder for the graph")
    parser.add_argument("--overwrite", action="store_true", help="replace a graph that is there")
    _add_options(parser, "seed", "quiet")
    sides = parser.add_argument_group("two sides, where --nodes and --degree are the sources'")
    sides.add_argument("--bipartite", action="store_true", help="draw sources and targets apart")
    sides.add_argument("--targets", metavar="N", help="how many (default: a tenth of --nodes)")
    sides.add_argument("--directed", action="store_true", help="each group sends to the next")
    for title, options in _MODEL_OPTIONS.items():
        group = parser.add_argument_group(title)
        for name, (metavar, meaning) in options.items():
            group.add_argument(flag(name), metavar=metavar, help=meaning)
    _add_cluster_options(parser)


def _add_score(commands: Any) -> None:
    parser = commands.add_parser(
        "score",
        help="compare a result with known memberships",
        description="Compare a result with known memberships, over the nodes that both have.",
        examples=["wdcmm score communities/ --truth graph/truth/"],
    )
    parser.add_argument("result", metavar="DIR", help="the result folder")
    parser.add_argument(
        "--truth",
        required=True,
        metavar="FILE",
        help="Parquet or text with node, community and perhaps share; or Parquet with node and "
        "the lists shares or communities",
    )
    for name, whose in (("--level", "result's"), ("--truth-level", "truth's")):
        meaning = f"the {whose} level; 0 is the coarsest (default: the finest)"
        parser.add_argument(name, type=int, metavar="I", help=meaning)
    parser.add_argument("--json", action="store_true", help="print the scores as JSON")


def _add_report(commands: Any) -> None:
    parser = commands.add_parser(
        "report",
        help="write the page of a stored result",
        description="Write DIR/report.html from a stored result. The edges are not needed.",
        examples=[
            "wdcmm report communities/",
            "wdcmm report communities/ --nodes accounts.csv --label name",
        ],
    )
    parser.add_argument("result", metavar="DIR", help="the result folder")
    _add_attribute_options(parser)
    _add_options(parser.add_argument_group("a table in text"), "separator", "encoding", "decimal")
    _add_cluster_options(parser)


def _add_assign(commands: Any) -> None:
    parser = commands.add_parser(
        "assign",
        help="place new nodes in the communities of a result",
        description="Write DIR/memberships/ for the nodes of EDGES that RESULT does not have.",
        usage="%(prog)s RESULT EDGES... --out DIR [options]",
        examples=["wdcmm assign communities/ new-edges.parquet --out placed/"],
    )
    _add_result_and_edges(parser)
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder to write to")
    parser.add_argument("--overwrite", action="store_true", help="replace what an assign wrote")
    _add_options(parser, "quiet")


def _add_explain(commands: Any) -> None:
    parser = commands.add_parser(
        "explain",
        help="say why a node is where it is",
        description="Add up one node's edges by community, beside what chance would give.",
        usage="%(prog)s RESULT EDGES... --node ID [options]",
        examples=["wdcmm explain communities/ edges/ --node 48201"],
    )
    _add_result_and_edges(parser)
    parser.add_argument("--node", required=True, metavar="ID", help="its id; bytes in hexadecimal")
    parser.add_argument("--json", action="store_true", help="print the rows as JSON")
    parser.add_argument("--quiet", action="store_true", help="print no progress")


def _add_expand(commands: Any) -> None:
    parser = commands.add_parser(
        "expand",
        help="rank the nodes that belong with some known ones",
        description="For each label, list the nodes that most likely belong with its seeds.",
        usage="%(prog)s RESULT EDGES... --seeds TABLE --out FILE [options]",
        examples=["wdcmm expand communities/ edges/ --seeds known.csv --out ranked.csv"],
    )
    parser.add_argument("--seeds", required=True, metavar="TABLE", help=OPTIONS["seeds"][1])
    parser.add_argument("--top", metavar="N", help="the most nodes for each label (default: 100)")
    _add_table_output(parser)
    _add_result_and_edges(parser)


def _add_table_output(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", required=True, metavar="FILE", help="a name that ends in .csv or .parquet"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace a file that is there")
    _add_options(parser, "quiet")


def _add_history(commands: Any) -> None:
    parser = commands.add_parser(
        "history",
        help="follow communities along a chain of runs",
        description="List each birth, split, merge and end along a chain of --previous runs.",
        examples=["wdcmm history lake/communities/* --out history.csv"],
    )
    parser.add_argument("results", nargs="+", metavar="RESULT", help="the folders, in any order")
    _add_table_output(parser)


def _add_export(commands: Any) -> None:
    parser = commands.add_parser(
        "export",
        help="write a result for a warehouse, a spreadsheet or Gephi",
        description="Write a row for each membership; or the communities or nodes as a graph.",
        usage="%(prog)s RESULT OUT [--format FORMAT] [options]",
        examples=[
            "wdcmm export communities/ memberships.csv",
            "wdcmm export communities/ s3://bucket/memberships --format delta --run 2026-01-02",
            "wdcmm export communities/ nodes.gexf --edges edges/",
        ],
    )
    parser.add_argument("result", metavar="RESULT", help="the result folder")
    parser.add_argument("out", metavar="OUT", help="a file, or the folder of a Delta table")
    parser.add_argument("--format", choices=CHOICES["format"], help="(default: as OUT ends)")
    parser.add_argument(
        "--run", metavar="NAME", help="the value of the column run (default: the folder's name)"
    )
    parser.add_argument("--edges", nargs="+", help="write the nodes and these edges as the graph")
    parser.add_argument(
        "--overwrite", action="store_true", help="replace a file, or a run's other rows"
    )
    _add_options(parser, "quiet")
    _add_attribute_options(parser)
    _add_inherited_options(parser)


def _add_result_and_edges(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT", help="the result folder")
    parser.add_argument("edges", nargs="+", metavar="EDGES", help=OPTIONS["edges"][1])
    _add_inherited_options(parser)


def _add_cluster_options(parser: argparse.ArgumentParser) -> None:
    _add_options(
        parser.add_argument_group("cluster (default: threads in this process)"),
        *_ON_A_SCHEDULER,
        *("workers", "threads", "memory_limit", "scratch"),
    )


def _add_options(group: Any, *names: str) -> None:
    for name in names:
        kinds, meaning = OPTIONS[name]
        if kinds == ["boolean"]:
            group.add_argument(flag(name), action="store_true", help=meaning)
        elif choices := CHOICES.get(name):
            group.add_argument(
                flag(name), choices=choices, help=f"{meaning} (default: {choices[0]})"
            )
        else:
            action = "append" if name in _REPEATABLE else None
            group.add_argument(
                flag(name),
                action=action,
                required=name == "out",
                metavar=_METAVARS.get(name, "N"),
                help=meaning,
            )


def _parse_assignment(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError("write it as NAME=VALUE")
    return name, value
