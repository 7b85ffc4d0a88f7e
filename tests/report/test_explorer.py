import json
import re

import numpy as np
import pandas as pd
import pytest

import wdcmm_dask as wd
from tests.methods.test_layers import logins
from tests.report.test_page import HOSTILE
from wdcmm_dask.results import explorer_data

LABELS = [*HOSTILE, '"],', "<!--<script>", "Zoë"]


@pytest.fixture(scope="module")
def nested(tmp_path_factory):
    edges, truth = wd.generate(nodes=1500, levels=2, sizes="30:60", negative=0.05)
    names = [*LABELS, *map("user {}".format, range(len(LABELS), len(truth)))]
    nodes = pd.DataFrame(
        {"id": truth["node"], "name": names, "team": "<b>" + truth["path"].map(str)}
    )
    out = tmp_path_factory.mktemp("nested")
    options = {"nodes": nodes, "label": "name", "describe": "team", "confidence": True}
    return wd.detect(edges, levels=True, out=out, **options), (out / "report.html").as_uri()


def atlas_in(folder):
    page = (folder / "report.html").read_text("utf-8")
    return json.loads(re.search('type="application/json">(.*?)</script>', page)[1])


@pytest.mark.parametrize("width", [1200, 360])
def test_a_reader_finds_a_node_and_walks_the_tree_by_keyboard(nested, browser, width):
    result, url = nested
    page, events = browser.new_page(viewport={"width": width, "height": 800}), []
    for kind in ("console", "pageerror", "dialog"):
        page.on(kind, lambda event: events.append(event))
    page.goto(url)
    rows, view = result.to_pandas().set_index("label"), page.locator("#view")

    def heading_becomes(text):
        page.wait_for_function("t => document.activeElement.textContent.startsWith(t)", arg=text)
        assert page.evaluate("document.documentElement.scrollWidth") <= width

    for typed, label in [*zip(LABELS, LABELS, strict=True), ("zoe", "Zoë"), ("700", "user 700")]:
        page.get_by_label("Find a node").fill(typed)
        page.keyboard.press("Enter")
        heading_becomes(label)
        assert view.locator("nav a").count() == 1 + len(rows["path"][label])
    page.get_by_label("Find a node").fill("nobody")
    assert "“nobody” is not on this page" in page.get_by_role("status").inner_text()

    view.get_by_role("link", name="All").press("Enter")
    heading_becomes(f"{result.run['levels'][0]['k']} communities")
    for level, number in enumerate(rows["path"]["Zoë"]):
        view.get_by_label(title := f"Level {level}, community {number}", exact=True).press("Enter")
        heading_becomes(title)
    about, links, text = result.communities.iloc[number], result.links, view.inner_text()
    assert about["description"] in text
    assert f"Conductance {about['conductance']:.0%}" in text
    own = links[(links["source"] == number) | (links["target"] == number)]
    assert f"{own['weight'].max():.0f}" in text.partition("Allies")[2].partition("Opponents")[0]
    while (more := view.locator(".members button")).is_visible():
        more.press("Enter")
    assert view.locator(".members tbody tr").count() == about["members"]
    page.go_back()
    view.get_by_role("heading", name=f"Level {level - 1}").wait_for()
    assert events == []


def test_the_page_reads_without_scripts(nested, browser):
    page = browser.new_context(java_script_enabled=False).new_page()
    page.goto(nested[1])
    assert not page.locator("#search").is_visible()
    page.locator("summary .level").first.click()
    text = page.inner_text("body")
    assert nested[0].communities["description"][0] in text
    assert "The worst opponents" in text


@pytest.mark.parametrize("options", [{"k": 5}, {"k": "many"}, {"levels": True}], ids=str)
def test_allies_and_opponents_are_the_heaviest_links(options, tmp_path, small_blocks):
    edges, _ = wd.generate(nodes=1500, levels=2, sizes="30:60", negative=0.25)
    result = wd.detect(edges, out=tmp_path, **options)
    rows, levels = result.to_pandas().set_index("node").dropna(), atlas_in(tmp_path)["levels"]
    for at, level in list(enumerate(levels))[0 if "levels" in options else -1 :]:
        labels = rows["path"].list[at] if "levels" in options else rows["community"]
        ends = [edges[end].map(labels).to_numpy(int) for end in ("source", "target")]
        np.add.at(links := np.zeros((labels.max() + 1,) * 2), tuple(ends), edges["weight"])
        links = (links + links.T) * (1 - np.eye(len(links)))
        for name, sign in (("allies", 1), ("opponents", -1)):
            ties = level[name]
            heaviest = [np.argsort(-row, kind="stable")[: sum(row > 0)] for row in sign * links]
            assert ties["others"] == np.concatenate(heaviest).tolist()
            assert ties["totals"] == np.trim_zeros(list(map(len, heaviest)), "b")


def test_the_page_of_a_large_graph_says_which_nodes_it_has(tmp_path, monkeypatch, browser):
    monkeypatch.setattr(explorer_data, "ALL_NODES", 1000)
    monkeypatch.setattr(explorer_data, "SOME_NODES", 100)
    monkeypatch.setattr(explorer_data, "SOME_COMMUNITIES", 20)
    result = wd.detect(wd.generate(nodes=2000, k="many")[0], k="many", out=tmp_path)
    held = set(map(int, atlas_in(tmp_path)["nodes"]["node"]))
    assert set(result.communities["typical"][0][:5]) < held
    assert len(held) <= 110
    page = browser.new_page()
    page.goto((tmp_path / "report.html").as_uri())
    page.fill("#search", str(max(set(range(2000)) - held)))
    assert re.search(f"only {len(held)} .* wdcmm explain", page.get_by_role("status").inner_text())


def test_the_communities_are_sorted_by_a_layers_weight(browser, tmp_path):
    names = ["<b>device", "ip", "card"]
    table = logins().rename(columns={"device": names[0]})
    result = wd.detect(table, source="account", target=names, out=tmp_path)
    page = browser.new_page()
    page.goto((tmp_path / "report.html").as_uri())
    assert "The layers counted for: <b>device=" in page.inner_text("body")
    for at, name in enumerate(names):
        page.locator("#sorter").get_by_role("link", name=name, exact=True).click()
        page.get_by_role("heading", name=f"Communities by the weight of {name}").wait_for()
        rows = [row.split("\t") for row in page.locator("#view tbody tr").all_inner_texts()]
        weights = np.stack(result.communities["layer_weights"])[:, at]
        order = np.argsort(-weights, kind="stable")[: len(rows)]
        assert [int(row[0]) for row in rows] == order.tolist() != []
        assert [float(row[2 + at]) for row in rows] == pytest.approx(weights[order])
    page.get_by_label("Find a node").fill("7")
    assert "7 (card)" in page.inner_text("#matches")
