import csv
import gzip
from contextlib import suppress

import networkx as nx
import numpy as np
import pandas as pd
import pyarrow as pa
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import wdcmm_dask as wd
from tests.edges.test_text import MARKET, SAVED
from tests.helpers import held, read_here, write
from wdcmm_dask.edges.text import source

FUZZ_RUNS = 2000
SPELLINGS = [lambda at: 7 * at - 20, "{:03}".format, "né {:03}".format, 'a,"b";{:03}'.format]


def random_matrix(rng):
    nodes = rng.integers(4, 30)
    upper = np.triu(rng.integers(-40, 40, (nodes, nodes)) * (rng.random((nodes, nodes)) < 0.4), 1)
    upper[range(nodes - 1), range(1, nodes)] = 2
    return (upper + upper.T) / 4


def as_text(frame, rng):
    def pick(*choices):
        return choices[rng.integers(len(choices))]

    separator = pick(*",;\t| ")
    text = frame.to_csv(
        sep=separator,
        decimal=pick(".", ",") if separator != "," else ".",
        header=pick(True, False),
        index=False,
        quoting=pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL),
        lineterminator=pick("\n", "\r\n", "\r"),
    )
    content = (pick("", "# note\n", "\n") + text).encode(pick("utf-8", "utf-8-sig", "utf-16"))
    return pick(bytes, gzip.compress, lambda raw: pa.compress(raw, "zstd", asbytes=True))(content)


@settings(max_examples=200)
@given(
    seed=st.integers(0, 10**6),
    form=st.sampled_from(["text"] * 6 + ["parquet", "market", "frame", "networkx", "sparse"]),
)
def test_any_form_gives_the_same_matrix(tmp_path_factory, monkeypatch, seed, form):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(source, "SPAN_BYTES", int(rng.integers(30, 600)))
    dense, path = random_matrix(rng), tmp_path_factory.getbasetemp() / "any-form.mtx"
    spell, upper = SPELLINGS[rng.integers(4)], sp.triu(sp.coo_array(dense))
    rows = [
        (spell(int(i)), spell(int(j)), w) for i, j, w in zip(*upper.coords, upper.data, strict=True)
    ]
    frame = pd.DataFrame(rows, columns=["Source", "Target", "weight"]).sample(
        frac=1, random_state=seed
    )
    edges, ids = path, [spell(at) for at in range(len(dense))]
    if form == "text":
        path.write_bytes(as_text(frame, rng))
    elif form == "parquet":
        write(path, frame, row_group_size=7)
    elif form == "market":
        scipy.io.mmwrite(path, sp.coo_array(dense), symmetry="symmetric")
        ids = list(range(1, len(dense) + 1))
    elif form == "sparse":
        edges, ids = sp.csc_array(dense), list(range(len(dense)))
    else:
        edges = (
            frame if form == "frame" else nx.from_pandas_edgelist(frame, "Source", "Target", True)
        )
    found, matrix = held(read_here(edges))
    assert found == ids
    np.testing.assert_allclose(matrix.toarray(), dense, rtol=1e-6)


def test_damaged_files_give_a_graph_or_an_input_error(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "damaged"
    samples = [*SAVED.values(), MARKET + "3 3 2\n2 1 1.5\n3 1 2\n", "1 2\n2 3\n"]
    samples.append(write(path, {"u": [1, 2], "v": ["3", "4"]}).read_bytes())
    splinters = [*(bytes([each]) for each in b'\0\t\n\r "#%,;|.-09e\xff\xc3'), b"\xef\xbb\xbf", b""]
    graphs = 0
    for _ in range(FUZZ_RUNS):
        sample = samples[rng.integers(len(samples))]
        content = bytearray(sample.encode() if isinstance(sample, str) else sample)
        for at in rng.integers(len(content), size=rng.integers(1, 5)):
            cut = rng.choice([0, 1, 3, 999], p=[0.4, 0.4, 0.15, 0.05])
            content[at : at + cut] = splinters[rng.integers(len(splinters))]
        path.write_bytes(content)
        with suppress(wd.InputError):
            graphs += read_here(path, invalid="drop").edges > 0
    assert 0.1 < graphs / FUZZ_RUNS < 0.9
