import re

import networkx as nx
import numpy as np
import pyarrow.parquet as pq
import pytest

import wdcmm_dask as wd
from tests.helpers import held, planted, write
from wdcmm_dask.cli import main
from wdcmm_dask.report.colours import colour_of

HOSTILE = [
    "<script>alert(1)</script>",
    '"><img src=x onerror=alert(1)>',
    "</title></svg><h1>x",
    "=1+1",
    "$x^$",
    "&amp;",
]
PLOTS = ["sweep", "spectrum", "sizes", "overlap", "block_matrix", "shares", "cone", "network"]


@pytest.fixture(scope="module")
def hostile(tmp_path_factory):
    graph = nx.relabel_nodes(nx.barbell_graph(3, 0), dict(enumerate(HOSTILE)))
    graph.add_edge(HOSTILE[0], HOSTILE[5], weight=-1)
    out = tmp_path_factory.mktemp("hostile")
    return wd.detect(graph, k=2, out=out), out


@pytest.mark.parametrize("width", [1200, 360])
def test_the_page_in_a_browser(hostile, browser, width):
    url = (hostile[1] / "report.html").as_uri()
    page, events, requests = browser.new_page(viewport={"width": width, "height": 800}), [], []
    for kind in ("console", "pageerror", "dialog"):
        page.on(kind, lambda event: events.append(event))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(url, wait_until="networkidle")

    assert (events, requests) == ([], [url])
    assert set(HOSTILE) <= set(page.locator(".rows bdi").all_inner_texts())
    assert set(HOSTILE) <= set(page.locator("circle title").all_text_contents())
    assert [page.locator(tag).count() for tag in ("script", "img", "h1", "svg")] == [2, 0, 1, 8]
    assert page.evaluate("document.documentElement.scrollWidth") <= width


@pytest.mark.parametrize("name", PLOTS)
def test_each_plot_is_a_figure_that_renders(hostile, name):
    figure = getattr(hostile[0], f"plot_{name}")()
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert figure.axes[0].get_title() in (hostile[1] / "report.html").read_text(encoding="utf-8")


def test_names_stay_text_in_figures_and_notebooks(hostile):
    assert "$x^$" in [text.get_text() for text in hostile[0].plot_network().axes[0].texts]
    assert "&lt;script&gt;" in hostile[0]._repr_html_()
    assert "<script" not in hostile[0]._repr_html_()


def test_the_page_is_redrawn_from_the_folder_and_never_left_stale(hostile, tmp_path):
    hostile[0].save(tmp_path)
    page = (tmp_path / "report.html").read_bytes()
    hostile[0].save(tmp_path, overwrite=True, no_report=True)
    assert not (tmp_path / "report.html").exists()
    assert main(["report", str(tmp_path)]) == 0
    assert (tmp_path / "report.html").read_bytes() == page


def test_the_sample_is_true_to_the_graph(processes, tmp_path, small_blocks):
    edges = write(tmp_path / "e", planted(negative=0.2)[0])
    with wd.read_graph(edges, client=processes) as graph:
        result, matrix = wd.detect(graph, k=4, out=tmp_path / "out"), held(graph)[1].toarray()
    frame, sample = (
        result.to_pandas(),
        pq.read_table(tmp_path / "out" / "sample.parquet").to_pandas(),
    )

    network = sample[sample["network"]]
    drawn = np.zeros((len(network),) * 2)
    for at, row in enumerate(network.itertuples()):
        drawn[at, row.neighbours] = row.weights
    np.testing.assert_allclose(
        drawn + drawn.T, matrix[np.ix_(network["node"], network["node"])], rtol=1e-6
    )
    assert 300 < len(network) <= 400
    assert network["community"].nunique() == 4

    strengths = np.abs(matrix).sum(axis=1)
    mixed = strengths[frame["shares"].map(max) <= 0.7]
    np.testing.assert_allclose(
        np.sort(sample["strength"][sample["bridge"]]), np.sort(mixed)[-10:], rtol=1e-6
    )
    members = np.array([np.isin(range(4), own) for own in frame["communities"]], int)
    assert result.run["overlap"] == (members.T @ members).tolist()

    pure = sample[sample["random"] & (sample["shares"].map(max) > 0.95)]
    corners = np.array([[0, 1], [1, 0], [0, -1], [-1, 0]])
    assert np.mean((np.stack(pure["cone"]) @ corners.T).argmax(axis=1) == pure["community"]) > 0.95


def test_the_page_stays_small_with_many_communities_and_long_names(tmp_path):
    graph = nx.relabel_nodes(nx.ring_of_cliques(130, 5), lambda node: f"{node}" + "<" * 5000)
    wd.detect(graph, k=130, method="spacl", out=tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert len(page.encode()) < 2_000_000
    assert len(set(re.findall("background:(#[0-9A-F]{6})", page))) == 50
    assert f"background:{colour_of(49)}" in page


@pytest.mark.parametrize("width", [1200, 360])
@pytest.mark.thorough(width=[1200])
def test_the_page_of_many_communities(browser, tmp_path, width):
    graph = nx.ring_of_cliques(2000, 5)
    graph = nx.relabel_nodes(graph, lambda node: f"{HOSTILE[node % 6]}{node}")
    result = wd.detect(graph, k="many", out=tmp_path)
    page = browser.new_page(viewport={"width": width, "height": 800})
    page.goto((tmp_path / "report.html").as_uri())
    assert [page.locator(tag).count() for tag in ("script", "img", "h1", "svg")] == [2, 0, 1, 4]
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert (tmp_path / "report.html").stat().st_size < 1_000_000
    for name in ("sweep", "sizes", "block_matrix", "network"):
        assert getattr(result, f"plot_{name}")()._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(wd.InputError, match="Use plot_sweep"):
        result.plot_cone()
