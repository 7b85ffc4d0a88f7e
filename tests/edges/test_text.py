import bz2
import gzip

import pyarrow as pa
import pytest

import wdcmm_dask as wd
from tests.helpers import held, read_here, weights_of
from wdcmm_dask.edges import pieces
from wdcmm_dask.edges.text import layout, source

CLEAN = "source,target,weight\nZoë,Al,1.5\nAl,Bo B,2\nBo B,Zoë,-0.25\n"
EXPECTED = {("Al", "Zoë"): 1.5, ("Al", "Bo B"): 2, ("Bo B", "Zoë"): -0.25}
BODY = CLEAN.partition("\n")[2]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")

SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 big-endian": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "semicolons": GERMAN,
    "semicolons, no header": GERMAN.partition("\n")[2],
    "separator hint": "sep=;\r\n" + GERMAN,
    "quoted decimal commas": CLEAN.replace("1.5", '"1,5"').replace("-0.25", '"-0,25"'),
    "pipes": CLEAN.replace(",", "|"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "bare CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "all quoted": "".join(f'"{line}"\n'.replace(",", '","') for line in CLEAN.splitlines()),
    "padded": CLEAN.replace(",", " , ").replace("\n", " \n "),
    "aligned by spaces": CLEAN.replace("Bo B", '"Bo B"').replace(",", " \t  "),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,\n  \n"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "title": "Friends, 2026\nExported today,,\n\n" + CLEAN,
    "title, other names": "Friends\n\nlender,borrower,weight\n" + BODY,
    "comments": "# made by hand\n%% really\n" + CLEAN + "# a, b, c\n#end\n",
    "header as comment": "# " + CLEAN,
    "header after #": "#" + CLEAN,
    "no header": BODY,
    "no header, byte-order mark": BODY.encode("utf-8-sig"),
    "row labels": "".join(f"{at or ''},{line}\n" for at, line in enumerate(CLEAN.splitlines())),
    "Gephi": "Source,Target,Type,Id,Label,Weight\nZoë,Al,Undirected,0,,1.5\n"
    'Al,Bo B,Undirected,1,"two\nlines, ""quoted""",2\nBo B,Zoë,Undirected,2,,-.25\n',
    "joined files": CLEAN.replace("Al,Bo", "\ufeffsource,target,weight\nAl,Bo"),
    "gzip": gzip.compress(CLEAN[:30].encode()) + gzip.compress(CLEAN[30:].encode()),
    "bz2": bz2.compress(CLEAN.encode("utf-16")),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
}


@pytest.fixture
def saved(tmp_path):
    def save(content, name="edges"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


@pytest.mark.parametrize("way", SAVED)
def test_every_way_of_saving_gives_the_clean_graph(saved, way):
    graph = read_here(saved(SAVED[way]))
    assert weights_of(graph) == EXPECTED
    assert graph.input["rows"] == 3
    assert graph.warnings == []


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("007,07\n7,07\n", {("007", "07"): 1, ("07", "7"): 1}),
        ("-0 0\n0 +1\n0x1 0\n", {("-0", "0"): 1, ("+1", "0"): 1, ("0", "0x1"): 1}),
        ("u,v\nNA,Nan\nnil,none\n", {("NA", "Nan"): 1, ("nil", "none"): 1}),
        (f"-5 {2**62 + 1} 2e3\n", {(-5, 2**62 + 1): 2000}),
        (f"1 {2**70}\n", {("1", str(2**70)): 1}),
        ("1 2\t3\n2 3\t4\n", {(1, 2): 3, (2, 3): 4}),
        ("1 2 0,5\n2 3 1,25\n", {(1, 2): 0.5, (2, 3): 1.25}),
        ("#From\tTo\n1\t2\n#3\t4\n2\t3\n", {(1, 2): 1, (2, 3): 1}),
        ("1 2 # first\n2 3\n", {(1, 2): 1, (2, 3): 1}),
        ("#a,#b\n#b,%c\n#a,%c\n", {("#a", "#b"): 1, ("#b", "%c"): 1, ("#a", "%c"): 1}),
        ("x,v\nx,w\nv,w\n", {("v", "x"): 1, ("w", "x"): 1, ("v", "w"): 1}),
        ('a\t5" disk\na\tb, c\n', {('5" disk', "a"): 1, ("a", "b, c"): 1}),
        ("u;v;weight\n1;2;1.234,5\n2;3;2.000\n", {(1, 2): 1234.5, (2, 3): 2000}),
        ('u,v,weight\n1,2,"1,234.5"\n2,3,"2,000"\n', {(1, 2): 1234.5, (2, 3): 2000}),
        ("1,2,5,1700000000\n", {(1, 2): 5}),
    ],
)
def test_ids_and_weights_are_read_as_they_are_spelled(saved, content, expected):
    assert weights_of(read_here(saved(content))) == expected


@pytest.mark.parametrize(
    ("content", "message", "option", "expected"),
    [
        ("u;v;weight\n1;2;1,234\n", "--decimal", {"decimal": ","}, {(1, 2): 1.234}),
        ("u;v;weight\n1;2;1.234\n", "--decimal", {"decimal": ","}, {(1, 2): 1234}),
        ("a,b\nc,d\n", "--header", {"header": False}, {("a", "b"): 1, ("c", "d"): 1}),
        ("u,v\nu,w\n", "--header", {"header": "yes"}, {("u", "w"): 1}),
        ("a,b;c\na,b;d\n", "--separator", {"separator": ";"}, {("a,b", "c"): 1, ("a,b", "d"): 1}),
        ("u,v\n1,2\n".encode("utf-16-le"), "utf-16-le", {"encoding": "utf-16-le"}, {(1, 2): 1}),
        ("Firma,Partner\na,b\n", "--header", {"header": "yes"}, {("a", "b"): 1}),
        ("# a b time\n1 2 7\n", "--unweighted", {"unweighted": True}, {(1, 2): 1}),
        ("u:v\n1:2\n", "--separator", {"separator": ":"}, {(1, 2): 1}),
        ("u,v\nдом,a\n".encode("cp1251"), "--encoding", {"encoding": "cp1251"}, {("a", "дом"): 1}),
        ("1 2 3 4 5 6\n", "--source", {"source": 5, "target": 6, "weight": 4}, {(5, 6): 4}),
        ("u,v,weight\n1,2,3\n4,5\n", "--invalid drop", {"invalid": "drop"}, {(1, 2): 3}),
        ("u,v\n1,2\nTotal,\n", "--invalid drop", {"invalid": "drop"}, {(1, 2): 1}),
    ],
)
def test_a_refusal_names_the_option_that_settles_it(saved, content, message, option, expected):
    with pytest.raises(wd.InputError, match=message):
        read_here(saved(content))
    assert weights_of(read_here(saved(content), **option)) == expected


MARKET = "%%MatrixMarket matrix coordinate real symmetric\n% note\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("# nothing\nsource,target\n", "no row"),
        (CLEAN + "Smith, Jo,Al,3\n", "'Smith, Jo,Al,3' has more than 3 fields"),
        (CLEAN + '"Jo,Al,3\nAl,Bo,1\n', "quote that is not closed"),
        (CLEAN + "# 1 fan,Al,3\n", "may be a comment or an edge"),
        ("# 1 fan,Al,3\n" + BODY, "may be a comment or an edge"),
        (CLEAN + '"Jo" S,Al,3\n', "after a closing quote"),
        (CLEAN.encode() + b"\xe9,a,1\n", "not utf-8"),
        ("1,2\n3," + "4" * 2**20 + "\n", "1,048,576 bytes"),
        ("1" * 2**22, "1,048,576 bytes"),
        ("u,v\n1," + "x" * 70_000, "id of 70,000 bytes"),
        (gzip.compress(CLEAN.encode() * 50)[:-12], "as gzip"),
        (b"PK\x03\x04rest", "spreadsheet"),
        ('{"source": 1, "target": 2}\n', "JSON"),
        ("digraph g {\n a -> b\n}\n", "DOT"),
        ("% bip unweighted\n1 1\n1 2\n", "bipartite"),
        (MARKET + "3 3 2\n2 1 1.5\n", "declares 2 entries, but has 1"),
        (MARKET + "3 3 2", "declares 2 entries, but has 0"),
        (gzip.compress(f"{MARKET}3 3 2".encode(), mtime=0), "declares 2 entries, but has 0"),
        (MARKET + "3 3 2\n0 1 1\n1 2 1\n", "ids outside 1 to 3"),
        ("c note\np edge 2 1\ne 1 2\n", "DIMACS"),
        (MARKET + "3 4 1\n2 1 1.5\n", "3 by 4"),
        (MARKET + "2000000000 2000000000 1\n2 1 1.5\n", "declares 2,000,000,000 nodes"),
        (MARKET.replace("real", "complex") + "3 3 1\n2 1 1 1\n", "complex"),
    ],
    ids=lambda value: repr(value)[-30:],
)
def test_what_is_no_edge_list_is_refused(saved, content, message):
    with pytest.raises(wd.InputError, match=message):
        read_here(saved(content))


def test_matrix_market_lists_the_nodes_without_entries(saved):
    graph = read_here(saved(MARKET + "4 4 2\n2 1 1.5\n3 2 -1\n"))
    assert (held(graph)[0], graph.input["rows"]) == ([1, 2, 3, 4], 2)
    assert weights_of(graph) == {(1, 2): 1.5, (2, 3): -1}


@pytest.mark.parametrize("header", ["caller,callee", "gene_a,gene_b", "Source ID,Target ID"])
def test_words_for_nodes_are_a_header(saved, header):
    assert held(read_here(saved(f"{header}\na,b\nb,c\nc,a\n")))[0] == ["a", "b", "c"]


def test_dates_that_do_not_order_as_text_are_refused(saved):
    with pytest.raises(wd.InputError, match="dates such as"):
        read_here(saved("u,v,day\n1,2,12/01/2025\n"), filter="day>=01/01/2026")


def test_a_time_is_no_weight(saved):
    graph = read_here(saved("src,dst,timestamp\n1,2,1700000000\n"))
    assert weights_of(graph) == {(1, 2): 1}
    assert graph.warnings == []


def test_filters_compare_numbers_as_numbers(saved):
    path = saved("u,v,year,day\n1,2,9,2026-01-01\n2,3,10,2026-01-02\n3,4,11,2026-01-03\n")
    assert weights_of(read_here(path, filter=["year>=10", "day<2026-01-03"])) == {(2, 3): 1}


def test_a_list_of_nodes_beside_the_edges_is_refused(saved, tmp_path):
    saved("Source,Target\n1,2\n", "edges.csv")
    saved("Id,Label\n1,Al\n2,Bo\n", "nodes.csv")
    with pytest.raises(wd.InputError, match=r"edges.csv has the columns.*nodes.csv has"):
        read_here(tmp_path)


@pytest.mark.parametrize("pack", [bytes, gzip.compress], ids=["plain", "gzip"])
@pytest.mark.thorough(pack=[gzip.compress])
def test_a_late_007_makes_text_of_all_ids_on_worker_processes(processes, saved, pack):
    rows = 1_000_000
    lines = "".join(f"{10**9 + at % 999},{at % 1000},{at}\n" for at in range(rows))
    path = saved(pack(f"u,v,row\n{lines}007,7,0\n07,7,0\n".encode()))
    graph = wd.read_graph(path, client=processes)
    ids, matrix = held(graph)
    assert ids[:3] == ["0", "007", "07"]
    assert (len(ids), matrix.sum()) == (999 + 1000 + 2, pytest.approx(2 * rows + 4))


def test_a_bad_byte_after_the_head_is_refused(saved, monkeypatch):
    monkeypatch.setattr(source, "SPAN_BYTES", 1 << 20)
    monkeypatch.setattr(pieces, "MIN_CHUNK_ROWS", 1)
    path = saved(b"u,v\n" + b"a,b\n" * (layout.HEAD_BYTES // 4) + b"caf\xe9,b\n")
    with pytest.raises(wd.InputError, match=r"caf\\xe9.*encoding"):
        read_here(path)
    assert held(read_here(path, encoding="cp1252"))[0] == ["a", "b", "café"]


def test_text_on_s3(s3, bucket):
    s3.pipe({f"{bucket}/a.csv": CLEAN.encode(), f"{bucket}/b.gz": SAVED["gzip"]})
    assert weights_of(read_here(bucket)) == {pair: 2 * weight for pair, weight in EXPECTED.items()}


@pytest.mark.parametrize(
    ("name", "nodes", "rows"),
    [
        ("Wiki-Vote.txt", 7115, 103_689),
        ("out.opsahl-usairport", 1574, 28_236),
        ("Stranke94.mtx", 10, 45),
        ("got-s1-edges.csv", 126, 549),
        ("asoiaf-all-edges.csv", 796, 2823),
        ("senate-cosponsorship-edges.parquet", 411, 43_455),
        ("foras-citation-edges.parquet", 11_823, 75_617),
    ],
)
def test_published_files_need_no_option(graphs, name, nodes, rows):
    graph = read_here(graphs / "as-published" / name)
    assert (graph.matrix.nodes, graph.input["rows"], graph.warnings) == (nodes, rows, [])
    assert (graph.input["columns"]["weight"] is None) == (name[0] in "Wf")


def test_the_summary_says_what_was_read(saved):
    summary = str(wd.detect(saved("# note\n" + CLEAN + "Al,Al,1\nAl,Zoë,1\n")))
    assert (
        "Read 5 rows of columns source, target, weight in text split by ','; merged 1 as repeats; "
        "dropped 1 as self-loops; skipped 1 as comments"
    ) in summary
