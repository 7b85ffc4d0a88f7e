"""The page's numbers are those of the result's tables, and a list that is cut says so."""

import re
import subprocess
import sys

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

import wdcmm_dask as wd
from tests.test_guides import ROOT


def rows_in(page, selector):
    cells = "rows => rows.map(row => [...row.cells].map(cell => cell.innerText))"
    return page.eval_on_selector_all(f"{selector} tr:has(td)", cells)


def whole_list(page, name, total):
    """Return all rows that a list of the explorer has, and check what it says of its length."""
    note, more = page.locator(f".{name} .cut"), page.locator(f".{name} button")
    if (shown := len(rows_in(page, f".{name}"))) < total:
        assert note.inner_text().startswith(f"{shown:,} of {total:,}.")
    if total:
        more.evaluate("button => { while (!button.hidden) button.click() }")
    if len(rows := rows_in(page, f".{name}")) < total:
        assert re.search(
            f"of {total:,}. This page has {len(rows):,}; all are in", note.inner_text()
        )
    return rows


def number_in(chip):
    return int(chip.split("·")[-1])


def check_community(page, folder, number, level=None):
    """Open a community, and hold each number that it shows against the Parquet files."""
    links, tree = pd.read_parquet(folder / "links.parquet"), None
    table = pd.read_parquet(folder / "communities.parquet")
    nodes = pd.read_parquet(folder / "memberships")
    if level is not None:
        tree = pd.read_parquet(folder / "tree.parquet")
        table = tree[tree["level"] == level]
        paths = nodes.drop_duplicates("community").set_index("community")["path"].str[level]
        ends = links[["source", "target"]].apply(lambda end: end.map(paths))
        links = links.assign(**ends)[ends["source"] != ends["target"]]
    row = table.set_index("community").loc[number]
    page.goto(f"{page.url.partition('#')[0]}#community={row['lineage']}")
    expect(page.locator("#view h3")).to_have_text(re.compile(f"ommunity {number}$"))

    facts = [row["members"], round(100 * row["conductance"]), row["lineage"]]
    if tree is not None and row["nodes"] < row["members"]:
        facts.insert(1, row["nodes"])
    shown = re.findall(r"\d+", page.inner_text(".facts").replace(",", ""))
    assert list(map(int, shown)) == facts
    if "description" in row:
        assert page.inner_text("#view .description") == row["description"]

    own = links[(links["source"] == number) | (links["target"] == number)]
    weights = own["weight"].groupby(own["source"] + own["target"] - number).sum()
    for name, sizes in (("allies", weights[weights > 0]), ("opponents", -weights[weights < 0])):
        rows = whole_list(page, name, len(sizes))
        sizes = sizes.sort_values(ascending=False, kind="stable")[: max(len(rows), 4)]
        assert [(number_in(other), text.lstrip("−")) for other, text, _ in rows] == [
            (other, f"{size:,.0f}") for other, size in sizes.items()
        ]

    if tree is not None and level < tree["level"].max():
        below = tree[(tree["level"] == level + 1) & (tree["parent"] == number)]
        assert f"Within it: {len(below):,}" in page.locator("#view h4").all_inner_texts()
        rows = whole_list(page, "communities", len(below))
        shown = {(number_in(chip), int(size.replace(",", ""))) for chip, size, _ in rows}
        assert set() < shown <= set(zip(below["community"], below["members"], strict=True))
    else:
        members = nodes.explode(["communities", "community_shares"])
        members = members[members["communities"] == number]
        shares = dict(zip(members["node"], members["community_shares"], strict=True))
        rows = whole_list(page, "members", len(shares))
        assert rows
        for name, share in rows:
            node = int(re.findall(r"\d+", name)[-1])
            assert int(share[:-1]) == pytest.approx(100 * shares[node], abs=0.501)


def test_the_numbers_of_a_signed_graph(graphs, open_report, tmp_path):
    result = wd.detect(graphs / "large/soc-sign-bitcoinotc.parquet", k="many", out=tmp_path)
    page, links = open_report(tmp_path), result.links
    check_community(page, tmp_path, 0)
    own = links[links["source"] == 0]["weight"]
    assert len(rows_in(page, ".allies")) == (own > 0).sum() > 10
    assert len(rows_in(page, ".opponents")) == (own < 0).sum() > 10
    assert len(rows_in(page, ".members")) == result.communities["members"][0]
    assert ((links["weight"] % 1 == 0) & (links["weight"] != 0)).all()

    for title, note in {
        "The largest": f"50 of {result.k}. All are in communities.parquet.",
        "The most cohesive": f"20 of {result.k}. All are in communities.parquet",
        "The closest allies": f"10 of {(links['weight'] > 0).sum()}. All are in links.parquet.",
        "The worst opponents": f"10 of {(links['weight'] < 0).sum()}. All are in links.parquet.",
    }.items():
        expect(page.locator("figure", has_text=title).locator(".cut")).to_contain_text(note)
    shares = result.to_pandas()["community_shares"]
    mixed = sum(0 < max(own, default=0) <= np.float32(0.7) for own in shares)
    assert f"10 of {mixed}. All are in memberships/." in page.inner_text("body")


@pytest.mark.thorough
def test_the_numbers_of_a_graph_that_is_too_large_for_its_page(graphs, open_report, tmp_path):
    result = wd.detect(graphs / "large/com-dblp.parquet", levels=True, out=tmp_path)
    page, tree = open_report(tmp_path), result.tree
    top = tree[tree["level"] == 0]
    assert tree["nodes"].min() > 0
    listed = whole_list(page, "communities", len(top))
    outline = page.locator(".tree > details > summary").all_inner_texts()
    sizes = [f"{size:,}" for size in sorted(top["members"], reverse=True)]
    assert [size for _, size, _ in listed] == sizes
    assert [re.search(r"([\d,]+) members?: \S", line)[1] for line in outline] == sizes
    assert all(names for *_, names in listed)
    (chosen,) = (scale["k"] for scale in result.run["scales"] if scale["chosen"])
    assert re.search(f"had {chosen:,} communities.* result's {result.k:,}", page.inner_text("body"))
    for level in (0, tree["level"].max() - 1, tree["level"].max()):
        check_community(page, tmp_path, 0, level)

    page.fill("#search", "15572")
    page.keyboard.press("Enter")
    expect(page.get_by_role("status")).to_contain_text("“15572” is not on this page")
    assert "#node" not in page.url


def test_the_numbers_of_the_taxonomy_guide(open_report, tmp_path):
    script = ROOT / "jobs/guide_data.py"
    subprocess.run([sys.executable, script, "catalogue"], check=True, cwd=tmp_path)
    wd.detect(
        tmp_path / "bought-together.parquet",
        **{"levels": True, "max_size": 100, "min_size": 10, "nodes": tmp_path / "products.csv"},
        **{"label": "name", "describe": ["department", "price"], "out": tmp_path / "taxonomy"},
    )
    page = open_report(tmp_path / "taxonomy")
    for level in (0, 1):
        check_community(page, tmp_path / "taxonomy", 1, level)


@pytest.mark.parametrize("cancelling", [(7, -3, -4), (0.1, 0.2, -0.3)], ids=str)
def test_whole_weights_stay_whole_and_edges_that_cancel_are_no_link(
    cancelling, open_report, tmp_path
):
    graph = nx.disjoint_union_all([nx.complete_graph(8)] * 4)
    nx.set_edge_attributes(graph, 1_000_003, "weight")
    graph.add_weighted_edges_from(zip(range(3), range(8, 11), cancelling, strict=True))
    graph.add_weighted_edges_from([(3, 16, 1095), (4, 24, 617_283), (5, 25, 617_284)])
    graph.add_edge(17, 26, weight=0.001)
    result = wd.detect(graph, k=4, transform="none", out=tmp_path)
    assert sorted(result.links["weight"]) == [pytest.approx(0.001), 1095, 1_234_567]
    page = open_report(tmp_path)
    check_community(page, tmp_path, result.to_pandas()["community"][0])
    assert [row[1] for row in rows_in(page, ".allies")] == ["1,234,567", "1,095"]
    assert "1,234,567" in page.locator("figure", has_text="The closest allies").inner_text()


def test_the_changes_name_what_came_and_went(open_report, tmp_path):
    def night(names, out, **options):
        cliques = (
            nx.complete_graph([f"{name}.{at}" for at in range(size)])
            for name, size in names.items()
        )
        return wd.detect(nx.union_all(cliques), k="many", out=tmp_path / out, **options)

    kept = {f"kept{at}": 5 for at in range(200)}
    first = night(kept | {f"old{at}": 4 for at in range(110)} | {"<i>gone": 9}, "first")
    second = night(kept | {"came": 7}, "second", previous=first)
    assert wd.load(tmp_path / "second").run["previous"] == second.run["previous"]
    page = open_report(tmp_path / "second")
    new, dissolved, *others = rows_in(page, ".rows:has-text('before and after')")
    assert (new[0], dissolved[0]) == ("new", "dissolved")
    assert re.fullmatch(r"Is now \d+ 7 members: came\.\d, came\.\d, came\.\d", new[1])
    assert dissolved[1].startswith("Was 0, 9 members: <i>gone.")
    assert all("4 members: old" in row[1] for row in others)
    assert "101 of 112. All are in run.json" in page.inner_text("body")
    page.locator(".rows:has-text('before and after') a").click()
    expect(page.locator(".members")).to_contain_text("came.6")
