"""Input that could be read in a wrong way gives the true graph, or stops the run with the cause."""

import re
import unicodedata

import igraph
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import wdcmm_dask as wd
from tests.helpers import held, read_here, weights_of, write
from wdcmm_dask.cli import main

KARATE = nx.to_pandas_edgelist(nx.karate_club_graph())
PAIRS = list(KARATE.itertuples(index=False, name=None))
WEIGHTED = {(a, b): weight for a, b, weight in PAIRS}
BARE = dict.fromkeys(WEIGHTED, 1)
SHUFFLED = KARATE.sample(frac=1, random_state=0, ignore_index=True)


def lines(pattern, rows=PAIRS):
    return "".join(pattern.format(*row, at=at) + "\n" for at, row in enumerate(rows))


def renamed(weights, name):
    return {tuple(sorted(map(name, pair))): weight for pair, weight in weights.items()}


@pytest.fixture
def read(tmp_path):
    def weights(content, name="edges", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        graph = read_here(tmp_path / name, **options)
        assert graph.warnings == []
        return weights_of(graph)

    return weights


@pytest.mark.parametrize("header", ["source,target,weight\n", ""])
@pytest.mark.parametrize("name", ["Bank of America {}", "Mary {}", "a pp {}"])
def test_names_with_spaces_do_not_make_a_table_sif(read, name, header):
    text = header + lines(f"{name},{name},{{}}")
    assert read(text) == renamed(WEIGHTED, name.format)


def test_urls_with_commas_between_spaces(read):
    url = "http://a.example/{0},{0},x"
    text = lines("{} {} {}", [(url.format(a), url.format(b), weight) for a, b, weight in PAIRS])
    assert read(text) == renamed(WEIGHTED, url.format)


MIXED = list(SHUFFLED.itertuples(index=False, name=None))
IDS_LATER = {
    "a time that never falls": (lines("3{at:04} {} {}", MIXED), BARE),
    "a time in any order": (lines("17{2}00{at:05} {0} {1}", MIXED), BARE),
    "a date": (lines("2026-01-0{2},{0},{1}", MIXED), BARE),
    "a time and two classes": (lines("3{at:04} {0} {1} 2B 2B", MIXED), BARE),
    "pandas' index": (KARATE.to_csv(header=False), WEIGHTED),
    "pandas' index, no weight": (KARATE[["source", "target"]].to_csv(header=False), BARE),
    "a shuffled index": (KARATE.sample(frac=1, random_state=0).to_csv(header=False), WEIGHTED),
    "a filtered index": (KARATE.set_axis(range(5, 239, 3)).to_csv(header=False), WEIGHTED),
}


@pytest.mark.parametrize("first", IDS_LATER)
def test_a_first_column_that_holds_no_ids(read, first):
    text, truth = IDS_LATER[first]
    with pytest.raises(wd.InputError, match=r"--source( 2 --target 3| and --target)"):
        read(text)
    assert read(text, source="2", target="3") == truth


def test_a_frame_without_names_is_checked_as_text_is():
    frame = pd.DataFrame([(30_000 + 20 * at, a, b) for at, (a, b, _) in enumerate(MIXED)])
    with pytest.raises(wd.InputError, match="--source 1 --target 2"):
        read_here(frame)
    assert weights_of(read_here(frame, source="1", target="2")) == BARE


@pytest.mark.parametrize("graph", ["les_miserables", "us_airports_500", "ukfaculty", "polblogs"])
def test_real_graphs_need_no_header(read, graphs, graph):
    frame = pd.read_parquet(graphs / "paper" / f"{graph}.parquet")
    truth, frame[["src", "dst"]] = len(frame), frame[["src", "dst"]] + 1
    for rows in (frame, frame.sample(frac=1, random_state=0)):
        assert len(read(rows.to_csv(header=False, index=False))) == truth


@pytest.mark.parametrize("time", ["17000{at:05}", "2026010{2}", "200{2}", "2026-01-0{2}"])
def test_a_third_column_that_is_a_time_is_no_weight(read, time):
    with pytest.raises(wd.InputError, match="looks like a time"):
        read(lines("{0} {1} " + time))
    assert read(lines("{0} {1} " + time), unweighted=True) == BARE


@pytest.mark.parametrize(
    ("first", "rest", "truth"),
    [
        ("0,1,2", lines("{},{},{}"), WEIGHTED),
        ("0,1", lines("{},{}"), BARE),
        ("0,1", lines("{},{}", MIXED), BARE),
        ("34 78", lines("{} {}"), BARE),
        ("34 34 78", lines("{} {} {}"), WEIGHTED),
    ],
)
def test_a_first_row_of_numbers_that_is_no_edge(read, first, rest, truth):
    with pytest.raises(wd.InputError, match="is a header or an edge"):
        read(f"{first}\n{rest}")
    assert read(f"# {first}\n{rest}") == truth
    if first[0] == "0":
        assert read(f"{first}\n{rest}", header="yes") == truth


def test_the_numbers_of_pandas_are_a_header_where_they_can_be_nothing_else(read):
    assert read(",0,1,2\n" + lines("{at},{},{},{}")) == WEIGHTED
    assert read("0,1,2\n" + lines("n{},n{},{}")) == renamed(WEIGHTED, "n{}".format)


def test_a_header_with_a_name_twice(read):
    text = "Time;id1;id2;PC;PC\n" + lines("3{at:04};{};{};PC;MP")
    for options in ({}, {"invalid": "drop"}):
        with pytest.raises(wd.InputError, match="--source and --target"):
            read(text, **options)
    assert read(text, source="id1", target="id2") == BARE


@pytest.mark.parametrize("options", [{}, {"invalid": "drop"}, {"unweighted": True}], ids=str)
@pytest.mark.parametrize("form", ["metis", "adjacency list", "padded"])
def test_lists_of_neighbours_are_no_edge_list(read, form, options):
    graph = nx.karate_club_graph()
    rows = [[each + 1 for each in graph[node]] for node in graph]
    text = {
        "metis": "34 78 0\n" + "\n".join(" ".join(map(str, row)) for row in rows),
        "adjacency list": "\n".join(nx.generate_adjlist(graph)),
        "padded": pd.DataFrame([dict(enumerate(row)) for row in rows], dtype=object).to_csv(
            header=False, index=False
        ),
    }[form]
    with pytest.raises(wd.InputError, match="rows of unequal length") as refusal:
        read(text, **options)
    assert "--" not in str(refusal.value)


@pytest.mark.parametrize("text", [lines("{} pp {}"), lines("n{} pp n{}"), "a pp b c\nb pp c\n"])
def test_sif_is_known_by_its_suffix_alone(read, text):
    with pytest.raises(wd.InputError, match=r"\.sif|--source 1 --target 3"):
        read(text)
    assert len(read(text, "e.SIF")) in (3, 78)


@pytest.mark.parametrize("spelling", ["{}.0", "{:.18e}", "{:.2f}"])
def test_whole_numbers_are_one_node_however_they_are_written(read, spelling):
    text = "u,v,weight\n" + lines("{}," + spelling + ",{}")
    assert read(text) == WEIGHTED
    assert len({id for pair in read(text, exact_ids=True) for id in pair}) > 34


def test_floats_of_r_and_spark_beside_leading_zeros(read):
    text = "u;v\n1e+05;7\n100000;007\n1.5E7;7,0\n15000000;1,5e+07\n"
    assert read(text) == {("100000", "7"): 1, ("007", "100000"): 1, ("15000000", "7"): 1}
    assert read("u,v\n1.0,1.1\n1,1.1\n") == {("1.0", "1.1"): 1, ("1", "1.1"): 1}


@pytest.mark.parametrize("id", ["1.23457E+11", "1.2345678901234568e+17", "90071992547409940.0"])
def test_ids_that_have_lost_digits_are_refused(read, id):
    with pytest.raises(wd.InputError, match="lost its last digits"):
        read(f"u,v\n1,{id}\n2,1\n")


def test_floats_too_large_to_equal_the_other_columns_integers():
    ids = 2**60 + np.arange(4)
    with pytest.raises(wd.InputError, match="as floats"):
        read_here(pd.DataFrame({"u": ids, "v": ids[::-1].astype(float)}))


@pytest.mark.parametrize("word", ["NULL", "null", "NA", "nan", "None", "#N/A", '"NULL"', "."])
@pytest.mark.parametrize("header", ["u,v\n", ""])
def test_a_word_among_integer_ids_is_a_missing_id(read, tmp_path, word, header):
    (tmp_path / "e").write_text(f"{header}{word},5\n{lines('{},{}', MIXED)}7,{word}\n")
    with pytest.raises(wd.InputError, match=r"2 rows have a missing id.*--invalid drop"):
        read_here(tmp_path / "e")
    assert weights_of(read_here(tmp_path / "e", invalid="drop")) == BARE


def test_a_word_among_names_is_refused_until_it_is_known_to_be_a_name(read):
    text = "u,v\nAl,NULL\nAl,Bo\n"
    with pytest.raises(wd.InputError, match=r"'NULL' may be a name.*--exact-ids"):
        read(text)
    assert read(text, exact_ids=True) == {("Al", "NULL"): 1, ("Al", "Bo"): 1}


def test_na_is_a_name_unless_r_wrote_it_or_it_is_the_commonest_id(read):
    assert len(read("u,v\nNA,ZA\nZA,BW\nBW,NA\n")) == 3
    with pytest.raises(wd.InputError, match="1 row has a missing id"):
        read('"u","v"\n"NA","ZA"\nNA,"BW"\n"BW","ZA"\n')
    names = KARATE.astype({"source": str, "target": str})[["source", "target"]] + "x"
    with pytest.raises(wd.InputError, match="'NA' may be a name"):
        read(names.to_csv(index=False) + lines("{1}x,NA"))
    assert read_here(names.replace("5x", "None")).edges == 78


def test_each_side_is_judged_by_its_own_ids(tmp_path):
    (tmp_path / "e").write_text("user,country\n1.0,NA\n2.0,ZA\nNA,ZA\n1,BW\n")
    graph = read_here(tmp_path / "e", bipartite=True, invalid="drop")
    assert held(graph)[0] == ["1", "2", "BW", "NA", "ZA"]


def decomposed(name):
    return unicodedata.normalize("NFD", name)


def accented(at):
    return f"{'Éé한Z'[at % 4]}ë{at}"


NAMED = pd.DataFrame({end: KARATE[end].map(accented) for end in ("source", "target")})
TWO_FORMS = NAMED.assign(target=NAMED["target"].map(decomposed))


def test_two_unicode_spellings_are_one_node(small_blocks, client_or_threads, tmp_path):
    with wd.read_graph(write(tmp_path / "e", TWO_FORMS), client=client_or_threads) as graph:
        ids = held(graph)[0]
        assert renamed(weights_of(graph), decomposed) == renamed(
            renamed(BARE, accented), decomposed
        )
    # An id that has one spelling keeps it, and so still joins with the user's tables.
    assert set(ids) == {
        *NAMED["source"],
        *TWO_FORMS["target"][~NAMED["target"].isin(NAMED["source"])],
    }


@pytest.mark.parametrize("twin", ["Zoë\xa0M", "Zoë M\u200b", "Al\u202fB", "Al B\xa0"])
def test_names_that_differ_by_an_unseen_character_are_one_node(read, twin):
    assert len({id for pair in read(f"u,v\nZoë M,Al B\n{twin},x\n") for id in pair}) == 3
    assert read(f"u,v\n{twin},x\n") == {(twin, "x"): 1}


def test_ids_of_which_only_some_have_their_digits_in_groups(read):
    with pytest.raises(wd.InputError, match="digits in groups"):
        read('u,v\n"1,234",5678\n"5,678",12\n')


@pytest.mark.parametrize("forms", [(str, decomposed), (decomposed, str)])
def test_other_tables_find_a_node_in_any_unicode_spelling(small_blocks, forms):
    edges, other = NAMED.map(forms[0]), NAMED.map(forms[1])
    nodes = pd.DataFrame({"id": [forms[1](accented(at)) for at in range(34)], "name": range(34)})
    result = wd.detect(edges, k=2, nodes=nodes)
    assert result.run["attributes"]["unmatched_nodes"] == 0
    assert wd.detect(other, k=2, previous=result).run["previous"]["shared_nodes"] == 34


def test_a_few_edges_find_their_nodes_in_any_unicode_spelling():
    result = wd.detect(NAMED, k=2)
    edges = pd.DataFrame([["new", decomposed(accented(0))]], columns=NAMED.columns[:2])
    own = result.to_pandas().set_index("node")["community"][accented(0)]
    assert result.assign(edges)["community"].tolist() == [own]
    assert result.explain(decomposed(accented(2)), NAMED)["ties"].sum() == 10


def test_questions_to_a_result_do_not_doubt_what_its_run_has_settled(tmp_path):
    edges = pd.DataFrame(nx.karate_club_graph().edges, columns=["user_id", "item_id"])
    result = wd.detect(edges, k=2, bipartite=False)
    assert result.explain(2, edges)["ties"].sum() == 10
    priced = edges.set_axis(["source", "target"], axis=1).assign(price=1.5)
    assert result.explain(2, priced)["ties"].sum() == 10
    assert wd.modularity(edges, result) == pytest.approx(result.modularity)


def test_explain_finds_every_spelling_of_its_node(tmp_path):
    result = wd.detect(TWO_FORMS, k=2)
    assert result.explain(accented(2), TWO_FORMS)["ties"].sum() == 10
    (tmp_path / "e").write_text("u,v\n" + lines("{},{}.0"))
    assert wd.detect(tmp_path / "e", k=2).explain(2, tmp_path / "e")["ties"].sum() == 10


@pytest.mark.parametrize(("name", "encoding"), [("Wałęsa", "cp1250"), ("Zoë", "cp1252")])
def test_an_encoding_is_never_guessed(read, name, encoding):
    content = f"u,v\n{name},Al\n".encode(encoding)
    with pytest.raises(wd.InputError, match=f"'{name}' with --encoding {encoding}"):
        read(content)
    assert read(content, encoding=encoding) == {("Al", name): 1}


def test_an_encoding_serves_a_table_of_nodes_beside_parquet(tmp_path):
    (tmp_path / "n").write_text("id,name\n" + lines("{},Wałęsa", zip(range(34))), "cp1250")
    asked = ["--nodes", str(tmp_path / "n"), "--encoding", "cp1250"]
    out = str(tmp_path / "r")
    assert main(["detect", str(write(tmp_path / "e", KARATE)), "--out", out, *asked[:2]]) == 2
    assert main(["detect", str(tmp_path / "e"), "--out", out, *asked]) == 0
    assert set(wd.load(out).to_pandas()["label"]) == {"Wałęsa"}
    assert main(["report", out, *asked]) == 0


@pytest.mark.parametrize("name", ["weights", "sign", "value", "EdgeWeight", "Correlation", "w"])
def test_a_column_whose_name_says_so_is_the_weight(read, name):
    assert read(f"src,dst,year,{name}\n" + lines("{},{},2026,{}")) == WEIGHTED
    assert read(f"payer,payee,{name}\n" + lines("{},{},{}"), unweighted=True) == BARE


@pytest.mark.parametrize("names", ["p_value", "distance", "weight,sign", "score,count"])
def test_a_column_that_may_or_may_not_be_the_weight_stops_the_run(read, names):
    text = f"src,dst,{names}\n" + lines("{0},{1}" + ",{2}" * len(names.split(",")))
    with pytest.raises(wd.InputError, match="--weight"):
        read(text)
    assert read(text, weight=names.partition(",")[0]) == WEIGHTED


@pytest.mark.parametrize("weight", ["${}", "{}%", "({})", "−{}", "{} kg"])
def test_rows_whose_weight_is_not_plain_are_not_to_be_dropped(read, weight):
    with pytest.raises(wd.InputError, match="as a plain number") as refusal:
        read("u,v,weight\n" + lines("{},{}," + weight))
    assert "--" not in str(refusal.value)


def ratings(names, users=60, items=20):
    rng = np.random.default_rng(0)
    ids = (rng.integers(1, count + 1, 600) for count in (users, items))
    return pd.DataFrame(dict(zip(names, ids, strict=True)))


@pytest.mark.parametrize("edges", [ratings(["user_id", "item_id"], 20), ratings(["src", "dst"])])
def test_columns_that_look_like_two_kinds_of_node_stop_the_run(edges, tmp_path, capsys):
    command = ["detect", str(write(tmp_path / "e", edges)), "--overwrite", "--out", f"{tmp_path}/r"]
    assert main(command) == 2
    assert "give --bipartite; if an id is the same node in both, give --no-bipartite" in (
        capsys.readouterr().err
    )
    for flag, nodes in (
        ("--bipartite", edges.nunique().sum()),
        ("--no-bipartite", edges.max().max()),
    ):
        assert main([*command, flag]) == 0
        assert wd.load(tmp_path / "r").run["nodes"] == nodes
    assert len(wd.load(tmp_path / "r").assign(edges.replace({1: 999}))) == 1
    with pytest.raises(wd.InputError, match="bipartite=False"):
        wd.detect(edges)


def test_senders_and_receivers_are_one_kind_of_node():
    assert read_here(ratings(["sender", "receiver"])).matrix.nodes == 60


def test_weights_of_which_many_would_be_lost():
    e_values = KARATE.assign(weight=np.logspace(-180, -3, 78))
    with pytest.raises(wd.InputError, match=r"62 of the 78 pairs.*smaller means stronger"):
        read_here(e_values)
    graph = read_here(KARATE.assign(weight=[1e-60, *[1] * 77]))
    assert (graph.edges, graph.input["dropped"]["negligible_weight"]) == (77, 1)


@pytest.mark.parametrize(
    "command",
    [
        "detect e --out o --source device --source ip",
        "detect e --out o --k 2 --k 3",
        "detect e --out o --invalid drop --invalid error",
        "detect e --out o --out p",
        "detect e --out o --bipartite --no-bipartite",
        "export r o --edges a --edges b",
        "generate --out o --nodes 5 --nodes 6",
        "run job.toml --set day=1 --set day=2",
    ],
)
def test_an_option_of_one_value_is_given_once(command, capsys):
    with pytest.raises(SystemExit) as stop:
        main(command.split())
    assert stop.value.code == 2
    assert re.search("given twice|not allowed with", capsys.readouterr().err)


def test_gml_of_igraph_with_exponents(tmp_path):
    graph = igraph.Graph([(0, 1), (1, 2)], edge_attrs={"weight": [3e-05, 2e20]})
    graph.vs["name"] = ["1e5", "b 2e3", "c"]
    graph.write_gml(str(tmp_path / "g"))
    assert "3e-05" in (tmp_path / "g").read_text()
    assert weights_of(read_here(tmp_path / "g")) == {("1e5", "b 2e3"): 3e-05, ("b 2e3", "c"): 2e20}


def graphml(body, keys=""):
    return (
        f'<graphml xmlns="http://graphml.graphdrawing.org/xmlns">{keys}'
        f'<graph edgedefault="undirected">{body}</graph></graphml>'
    )


def gexf(edges, attributes="", space="http://www.gexf.net/1.3"):
    nodes = "".join(f'<node id="{each}"/>' for each in "abc")
    return (
        f'<gexf xmlns="{space}"><graph><attributes class="edge">{attributes}</attributes>'
        f"<nodes>{nodes}</nodes><edges>{edges}</edges></graph></gexf>"
    )


AB, BC = '<edge source="a" target="b"', '<edge source="b" target="c"'
GROUP = '<node id="group"><graph>{}</graph></node>'
WEIGHT = '<attribute id="0" title="Weight" type="double"/>'
VALUE = '<attvalue for="{}" value="{}" {}/>'


@pytest.mark.parametrize(
    "text",
    [
        graphml(
            GROUP.format(f'<node id="a"/><node id="b"/>{AB}><data key="w">2</data></edge>')
            + f"{BC}/>",
            '<key id="w" for="edge" attr.name="weight" attr.type="double"/>',
        ),
        graphml(
            f'{AB}/>{BC}><data key="w">1</data></edge>',
            '<key id="w" for="all" attr.name="weight" attr.type="int"><default>2</default></key>',
        ),
        graphml('<node id="g"><graph>' * 3000 + f"{AB}/>{AB}/>{BC}/>" + "</graph></node>" * 3000),
        gexf(f'{AB} weight="2"/>{BC}/>'),
        gexf(f'{AB} weight="2"/>{BC}/>', space="http://gexf.net/1.3"),
        gexf(f"{AB}><attvalues>{VALUE.format(0, 2, '')}</attvalues></edge>{BC}/>", WEIGHT),
    ],
    ids=["nested", "default for all", "deep", "Gephi 0.9", "Gephi 0.10", "Weight"],
)
def test_graphml_and_gexf_as_other_tools_write_them(read, text):
    assert read(text) == {("a", "b"): 2, ("b", "c"): 1}


OVER_TIME = VALUE.format("weight", 1, 'start="1"') + VALUE.format("weight", 5, 'start="2"')


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (gexf(f"{AB}><attvalues>{OVER_TIME}</attvalues></edge>"), "change over time"),
        (graphml(f"{AB}/></graph><graph>{BC}/>"), "one graph"),
        (graphml(f'{AB}/><hyperedge><endpoint node="a"/></hyperedge>'), "two ends"),
        ("graph [" + " a [" * 3000 + " ]" * 3001, "as GML"),
        (graphml(f"{AB}/>" * 1_200_000), "over 32 MiB.*Parquet"),
    ],
    ids=["weights over time", "two graphs", "hyperedges", "deep", "large"],
)
def test_graph_files_that_cannot_be_read_whole_are_refused(read, text, cause):
    with pytest.raises(wd.InputError, match=cause):
        read(text)
