"""Files as other tools write them: each gives the true graph, or a refusal."""

import gzip
import json
import re
import shlex

import igraph
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import wdcmm_dask as wd
from tests.helpers import held, planted, read_here, weights_of
from wdcmm_dask.cli.arguments import build_parser

ABC = {("a", "b"): 1.5, ("a", "c"): 2, ("b", "c"): -1}
BARE = dict.fromkeys(ABC, 1)
NUMBERED = {(1, 2): 1.5, (1, 3): 2, (2, 3): -1}
VERTICES = '# note\n*Vertices 4\n1 "a" 0.1 0.2 ic Red\n2 b\n3 "c"\n4 "far off"\n'
FILES = {
    "plain.sif": ("a pp b c\nb pd c\nd\n", BARE),
    "numbers.sif": ("1 pp 2\n1 pp 3\n2 pp 3\n", dict.fromkeys(NUMBERED, 1)),
    "star.sif": ("a likes b c d\n", {("a", other): 1 for other in "bcd"}),
    "tabs.sif": ("a 1\tinteracts with\tb\tc\r\n", {("a 1", "b"): 1, ("a 1", "c"): 1}),
    "quoted.sif": ('"a" "pp" "b"\n"a" "pp" "c"\n"b" "pp" "c"\n', BARE),
    "named.sif": ("1 a 2\n1 b 3\n2 c 3\n", dict.fromkeys(NUMBERED, 1)),
    "pajek": (f"{VERTICES}*Edges\n1 2 1.5 c Blue\n1 3 2\n2 3 -1\n", ABC),
    "pajek of both": (f'{VERTICES}*Arcs :1 "x"\n2 1 1.5\n% more\n*edges\n1 3 2\n2 3 -1', ABC),
    "pajek lists": (f"{VERTICES}*Edgeslist\n1 2 3\n*Arcs\n2 3 c Red\n", BARE),
    "pajek unnamed": (
        "*Network n\r\n*Vertices 3\r\n*Edges\r\n1 2 1.5\r\n1 3 2\r\n2 3 -1",
        NUMBERED,
    ),
    "matrix": (",a,b,c\na,1,1.5,2\nb,1.5,1,-1\nc,2,-1,1\n", ABC),
    "matrix of two": (",A,B\nA,1,0.4\nB,0.4,1\n", {("A", "B"): 0.4}),
    "matrix turned": ("gene;c;a;b\na;2;0;1,5\nb;-1;1,5;0\nc;0;2;-1\n", ABC),
    "matrix from R": ('"a" "b" "c"\n"a" 1 1.5 2\n"b" 1.5 1 -1\n"c" 2 -1 1\n', ABC),
    "matrix padded": (",a,b,c,\na,1,1.5,2,\nb,1.5,1,-1,\nc,2,-1,1,\n,,,,\n", ABC),
    "matrix of numbers": (",1,2,3\n1,0,1.5,2\n2,1.5,0,-1\n3,2,-1,0\n", NUMBERED),
    "pandas unnamed": (",0,1,2\n0,1,2,1.5\n1,1,3,2\n2,2,3,-1\n", NUMBERED),
    "pajek titled": (f"My network\n\n{VERTICES}*Edges\n1 2\n1 3\n2 3\n", BARE),
    "write.table": ('"x" "y" "weight"\n"1" "a" "b" 1.5\n"4" "a" "c" 2\n"9" "b" "c" -1\n', ABC),
    "write.table bare": ("from\tto\n1\ta\tb\n2\ta\tc\n3\tb\tc\n", BARE),
}
REFUSED = {
    "triangle": (",a,b,c\na,,,\nb,1.5,,\nc,2,-1,\n", ABC),
    "nulls": ("src,dst,weight\na,b,1.5\n\\N,a,1\na,c,2\nb,\\N,1\nb,c,-1\n", ABC),
    "cut matrix": (",a,b,c,d\na,1,1.5,2,1\nb,1.5,1,-1,1\n", None),
    "broken.sif": ("a pp b\nb pp\n", None),
    "pajek astray": (f"{VERTICES}*Edges\n1 5\n", None),
    "pajek twins": ('*Vertices 3\n1 "a"\n2 "a"\n*Edges\n1 3\n2 3\n', None),
    "pajek matrix": (f"{VERTICES}*Matrix\n0 1 0 0\n", None),
    "pajek garbled": (f"{VERTICES}*Edges\n1 2 1.5\n1 3 2\n2 3 -1\n1 4 heavy\n", None),
    "cut graphml": ('<?xml version="1.0"?>\n<graphml><graph><node id="a"/>', None),
    "cut gml": ("graph [ node [ id 1 ]", None),
    "dot": ("graph { a -- b }", None),
    "two separators.sif": ("a\tpp\tb\nb pp c\n", None),
    "stray tab.sif": ("a pp b\nb pp c\t\n", None),
    "pajek bare name": ("*Vertices 2\n1 Bank of America\n*Edges\n1 2\n", None),
    "commas.sif": ("Bank of America,pp,b\n", None),
    "titled.sif": ("My own network\n" + "a pp b\n" * 9, None),
    "no sif": ("a b x\na c y\nb c z\n", BARE),
    "a header of two": ("source target\n1 2 5\n2 3 5\n3 4 5\n", None),
}


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("encoded", [str.encode, lambda text: gzip.compress(text.encode("utf-16"))])
def test_each_file_gives_its_graph(name, encoded, tmp_path):
    (tmp_path / name).write_bytes(encoded(FILES[name][0]))
    graph = read_here(tmp_path / name)
    assert (weights_of(graph), graph.warnings) == (FILES[name][1], [])


def test_nodes_without_an_edge_are_kept_and_sides_are_read(tmp_path):
    def read(text, name="g", **options):
        (tmp_path / name).write_text(text)
        return read_here(tmp_path / name, **options)

    assert held(read(FILES["plain.sif"][0], "g.sif"))[0] == list("abcd")
    assert weights_of(read(FILES["plain.sif"][0], "g.sif", filter="interaction=pd")) == {
        ("b", "c"): 1
    }
    assert held(read(FILES["pajek"][0]))[0] == [*"abc", "far off"]
    assert read(FILES["pajek of both"][0], directed=True).edges == 5
    assert read("*Vertices 4 2\n*Edges\n1 3\n4 1\n2 4\n", bipartite=True).matrix.linked_sources == 2
    assert read(",w,x,y,z\na,1,0,2,0\nb,0,3,0,1\n", bipartite=True).edges == 4


@pytest.mark.parametrize("name", REFUSED)
def test_the_advice_of_a_refusal_leads_to_the_true_graph_or_to_another_refusal(name, tmp_path):
    text, truth = REFUSED[name]
    (tmp_path / name).write_text(text)
    tries, graphs = [[]], []
    for flags in tries:
        given = vars(build_parser().parse_args(["detect", "e", "--out", "o", *flags]))
        options = {key: given[key] for key in given.keys() - {"command", "edges", "out"}}
        try:
            graphs.append(weights_of(read_here(tmp_path / name, **options)))
        except wd.InputError as error:
            pattern = r"--(?:unweighted|bipartite|invalid drop|header (?:yes|no)|source \d \S+ \d)"
            advised = map(shlex.split, re.findall(pattern, str(error)))
            tries += [flags + each for each in advised if each[0] not in flags]
    assert len(tries) > len(graphs)
    assert [graph for graph in graphs if graph != truth] == []
    assert graphs or truth is None


@pytest.mark.parametrize("form", ["graphml", "gexf", "gml", "pajek"])
@pytest.mark.parametrize("tool", ["networkx", "igraph"])
def test_the_files_of_networkx_and_igraph(form, tool, tmp_path, client_or_threads):
    graph = nx.Graph([(*pair, {"weight": weight}) for pair, weight in ABC.items()])
    graph.add_node("d e")
    if tool == "networkx" or form == "gexf":
        getattr(nx, f"write_{form}")(graph, tmp_path / "g")
    else:
        other = igraph.Graph.from_networkx(
            graph, vertex_attr_hashable="id" if form == "pajek" else "name"
        )
        other.vs["name"] = list(graph)
        other.write(str(tmp_path / "g"), form)
    with wd.read_graph(tmp_path / "g", client=client_or_threads) as read:
        assert (weights_of(read), held(read)[0]) == (ABC, list(graph))


def test_a_frame_with_names_on_both_axes():
    frame = nx.to_pandas_adjacency(nx.Graph([(*pair, {"weight": w}) for pair, w in ABC.items()]))
    assert weights_of(read_here(frame)) == weights_of(read_here(frame[["c", "a", "b"]])) == ABC
    assert (
        weights_of(read_here(pd.DataFrame([(*pair, w) for pair, w in NUMBERED.items()])))
        == NUMBERED
    )


@pytest.mark.parametrize("options", [{"k": 4, "confidence": True}, {"levels": True}], ids=str)
def test_an_anndata_goes_in_and_takes_the_result(options):
    anndata = pytest.importorskip("anndata")
    edges, truth = planted(nodes=400, mixed=0)
    graph = sp.csr_matrix((edges["weight"] / 9, (edges["src"], edges["dst"])), (400, 400))
    kinds = pd.Categorical(np.array(list("BTNM"))[truth.argmax(axis=1)])
    cells = anndata.AnnData(obs=pd.DataFrame({"kind": kinds}, [f"c{n}" for n in range(400)]))
    with pytest.raises(wd.InputError, match=r"scanpy\.pp\.neighbors"):
        wd.detect(cells)
    cells.obsp["connectivities"] = graph + graph.T
    result = wd.detect(cells, describe="kind", **options)
    assert sorted(result.communities["description"]) == [
        f"kind: {k} 100% (rest 0%)" for k in "BMNT"
    ]
    result.set_node_attributes(cells)
    assert len(cells.obs.groupby(["kind", "community"], observed=True)) == 4
    assert np.array_equal(
        np.ravel(cells.obsm["shares"].argmax(axis=1)), cells.obs["community"].astype(int)
    )
    assert ("confidence" in cells.obs) == ("confidence" in options)


def test_redshifts_manifest_says_which_parts_count(tmp_path):
    parts = {
        "0000_part_00": "a|b|1.5\na|c|2\n",
        "0001_part_00": "b|c|-1\n",
        "0002_part_00": "x|y|1\n",
    }
    for name, text in parts.items():
        (tmp_path / name).write_text(text)
    entries = [{"url": f"s3://elsewhere/out/{name}"} for name in list(parts)[:2]]
    (tmp_path / "manifest").write_text(json.dumps({"entries": entries}))
    assert weights_of(read_here(tmp_path)) == weights_of(read_here(tmp_path / "manifest")) == ABC
    (tmp_path / "0001_part_00").unlink()
    with pytest.raises(wd.InputError, match="0001_part_00, which is missing"):
        read_here(tmp_path)


def test_advice_differs_from_what_was_done_and_the_unassigned_count_apart():
    star = wd.detect(nx.star_graph(50))
    assert not any(f"--k {star.k}" in warning for warning in star.warnings)
    graph = nx.ring_of_cliques(4, 50)
    graph.add_nodes_from(range(200, 800))
    assert " 0% highly mixed; 600 unassigned" in str(wd.detect(graph))


def test_advice_on_unequal_signed_weights_keeps_the_signs():
    edges, _ = wd.generate(nodes=1000, k=4, negative=0.3)
    edges["weight"] *= np.random.default_rng(0).lognormal(0, 3, len(edges))
    warnings = " ".join(wd.detect(edges, transform="none").warnings)
    assert "--transform sign" in warnings
    assert "--unweighted" not in warnings


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [("-1", "n/a", "'n/a'"), ("\nc,", "\nC,", "'C' on only"), ("-1,1\n", "-1,1\nsum,4,1,2", "sum")],
)
def test_a_flawed_matrix_is_never_read_as_a_list_of_edges(tmp_path, old, new, cause):
    (tmp_path / "m").write_text(FILES["matrix"][0].replace(old, new))
    with pytest.raises(wd.InputError, match=cause):
        read_here(tmp_path / "m", invalid="drop")


@pytest.mark.parametrize("corner", ["", "gene"])
def test_a_matrix_with_its_names_in_the_last_column_is_refused(tmp_path, corner):
    (tmp_path / "m").write_text(f"a,b,c,d,{corner}\n0,1,2,1,a\n1,0,3,1,b\n2,3,0,1,c\n1,1,1,0,d\n")
    with pytest.raises(wd.InputError, match="in the last column"):
        wd.read_graph(tmp_path / "m")


def test_a_title_above_a_matrix_is_passed_over(tmp_path):
    (tmp_path / "m").write_text("Correlations,,,\n\nby day\n" + FILES["matrix"][0])
    graph = read_here(tmp_path / "m")
    assert weights_of(graph) == ABC
    assert graph.warnings == []
