"""Names are shown as they were given, are found as people type them, and have addresses."""

import re

import networkx as nx
import pandas as pd
import pytest
from playwright.sync_api import expect

import wdcmm_dask as wd
from tests.report.test_numbers import rows_in

FAMILY, ARABIC = "👨‍👩‍👧", "مصر"
AS_GIVEN = [
    "Café\xa0crème",
    "山田\u3000太郎",
    "می\u200cخواهم",
    f"{FAMILY} club",
    "two  spaces",
    ARABIC,
]
#: A name, and how it is shown.
SHOWN = {name: name for name in AS_GIVEN} | {
    "red\x1b[31m\u202e\n": r"red\x1b[31m\u202e\n",
    "x" * 24 + FAMILY * 50: re.compile(f"x{{24}}({FAMILY})*\\.\\.\\."),
}
TYPED = {
    "Café\xa0crème": ["cafe creme", "crème café"],
    "山田\u3000太郎": ["山田 太郎"],
    "می\u200cخواهم": ["میخواهم"],
    "Łódź": ["lodz"],
    "O'Brien, Seán": ["Sean O’Brien", "obrien sean"],
    "Straße Ærø": ["STRASSE aero"],
}
SMALL = {"viewport": {"width": 390, "height": 800}}


@pytest.fixture(scope="module")
def named(tmp_path_factory):
    """A result with two levels, in which each of the `SHOWN` names is that of all of a top one."""
    edges, truth = wd.generate(nodes=4000, levels=2, sizes="30:60")
    tops = truth["path"].map(lambda path: path[0])
    assert tops.nunique() >= len(SHOWN)
    names = [list(SHOWN)[top % len(SHOWN)] for top in tops]
    nodes = pd.DataFrame({"id": truth["node"], "name": names, "land": names})
    out = tmp_path_factory.mktemp("named")
    return wd.detect(edges, levels=True, nodes=nodes, label="name", describe="land", out=out), out


def is_shown(expected, texts):
    return (
        any(re.fullmatch(expected, text) for text in texts)
        if isinstance(expected, re.Pattern)
        else expected in texts
    )


def test_the_page_shows_each_name_as_it_was_given(named, open_report):
    page = open_report(named[1])
    for name, expected in SHOWN.items():
        page.fill("#search", name[:3])
        for place in ("#view", ".tree > details > summary", "#matches"):
            assert is_shown(expected, page.locator(f"{place} bdi").all_inner_texts()), (name, place)
    assert not re.search(
        "[\x1b\u202e\ufffd]",
        page.locator("body > :not(script)").evaluate_all(
            "all => all.map(each => each.textContent).join()"
        ),
    )


@pytest.mark.parametrize("place", ["#view small", ".tree small"])
def test_an_arabic_value_does_not_reorder_its_line(named, open_report, place):
    line = open_report(named[1]).locator(place, has_text=ARABIC).first
    lefts = line.evaluate(
        """(line, marks) => marks.map((mark) => {
        const [range, text] = [new Range(), line.firstChild];
        range.setStart(text, text.data.indexOf(mark));
        range.setEnd(text, text.data.indexOf(mark) + 1);
        return range.getBoundingClientRect().left;
    })""",
        ["land", ARABIC, "100%", "rest"],
    )
    assert lefts == sorted(lefts)


def test_the_summary_shows_each_name_as_it_was_given():
    nodes = pd.DataFrame(
        {"id": range(5 * len(SHOWN)), "name": pd.Series(list(SHOWN)).repeat(5).values}
    )
    graph = nx.ring_of_cliques(len(SHOWN), 5)
    text = str(wd.detect(graph, k=len(SHOWN), nodes=nodes, label="name", describe="name"))
    names = re.split(", |[\n\u2068\u2069]", text)
    assert all(is_shown(expected, names) for expected in SHOWN.values())
    assert text.count(ARABIC) == text.count(f"\u2068{ARABIC}\u2069") == 5
    assert not re.search("[\x1b\u202e]", text)


def ring_of(names, folder, **options):
    graph = nx.relabel_nodes(nx.ring_of_cliques(8, 5), lambda node: f"4155{node}")
    graph = nx.relabel_nodes(graph, dict(zip(graph, names, strict=False)))
    return wd.detect(graph, k=8, out=folder, **options)


def test_a_name_is_found_as_people_type_it(open_report, tmp_path):
    ring_of(TYPED, tmp_path)
    page = open_report(tmp_path)
    for name, spellings in TYPED.items():
        for typed in spellings:
            page.fill("#search", typed)
            assert [row[:2] for row in rows_in(page, "#matches")] == [[name, "full"]]
    page.fill("#search", "می خواهم")
    assert rows_in(page, "#matches")[0][0] == "می\u200cخواهم"


def test_a_partial_match_is_marked_and_never_opened_by_enter(open_report, tmp_path):
    ring_of(["10.0.1.2"], tmp_path)
    page = open_report(tmp_path)
    page.fill("#search", "15539")
    page.keyboard.press("Enter")
    status = page.get_by_role("status")
    expect(status).to_have_text("The node “15539” is not on this page. 1 partial match.")
    assert [row[:2] for row in rows_in(page, "#matches")] == [["415539", "partial"]]
    assert "#" not in page.url
    page.fill("#search", "10.0.2.1")
    assert rows_in(page, "#matches") == []

    page.fill("#search", "41551")
    expect(status).to_have_text("1 found. 10 partial matches.")
    expect(page.locator("#matches .cut")).to_have_text("10 of 11.")
    page.locator("#matches button").click()
    assert [row[1] for row in rows_in(page, "#matches")] == ["full", *["partial"] * 10]


def test_an_address_opens_the_same_thing_in_the_next_report_or_nothing(open_report, tmp_path):
    long = "https://example.org/" + "a" * 300
    first = ring_of(["a&b #1+%", "gone", f"{long}1", f"{long}2"], tmp_path / "first")
    second = ["a&b #1+%", "zz", f"{long}1", f"{long}3", "0"]
    ring_of(second, tmp_path / "second", previous=first)
    ring_of(["other"], tmp_path / "other")
    page = open_report(tmp_path / "first")

    def address_of(typed, at=0):
        page.fill("#search", typed)
        return page.locator("#matches td:first-child a").nth(at).get_attribute("href")

    def heading(night, address):
        return open_report(tmp_path / night, address).inner_text("#view h3")

    for name in ("a&b #1+%", "415520"):
        assert heading("second", address_of(name)) == name
    assert heading("second", address_of("gone")) == "The node gone is not on this page"
    alike = [heading("second", address_of(long, at)) for at in (0, 1)]
    assert sorted("not on this page" in each for each in alike) == [False, True]
    chip = page.locator("#view .chip").first
    assert heading("second", chip.get_attribute("href")) == chip.get_attribute("aria-label")
    assert "not on this page" in heading("other", chip.get_attribute("href"))


def test_names_have_room_on_a_phone(named, open_report):
    page = open_report(named[1], **SMALL)
    page.locator("#view .chip").first.click()
    page.locator(".allies").wait_for()
    widths = page.eval_on_selector_all("td:has(bdi)", "all => all.map(cell => cell.offsetWidth)")
    assert min(widths) >= 140
    assert page.evaluate("document.documentElement.scrollWidth") <= 390


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_the_page_follows_the_colour_scheme(named, open_report, scheme):
    page = open_report(named[1], color_scheme=scheme)

    def brightness(selector, name):
        colour = page.eval_on_selector(selector, f"each => getComputedStyle(each).{name}")
        return sum(map(int, re.findall(r"\d+", colour))) / 765

    papers = [brightness(each, "backgroundColor") for each in ("body", "th", "dl div", "button")]
    inks = [brightness(each, "color") for each in ("body", "small", "button")]
    dark, light = (papers, inks) if scheme == "dark" else (inks, papers)
    assert max(dark) < 0.4 < 0.6 < min(light)
    assert brightness("svg", "backgroundColor") - brightness("svg", "fill") > 0.7


def test_back_returns_to_the_same_place_in_a_list(named, open_report):
    lineage = named[0].communities["lineage"][0]
    page = open_report(named[1], f"#community={lineage}", **SMALL)
    page.locator(".members button").click()
    member = page.locator(".members a").nth(40)
    member.scroll_into_view_if_needed()
    place = member.bounding_box()
    member.click()
    page.locator(".shares").wait_for()
    page.go_back()
    expect(member).to_be_focused()
    assert member.bounding_box() == pytest.approx(place, abs=1)
