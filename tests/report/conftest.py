import shutil

import pytest
from playwright.sync_api import sync_playwright

from tests.helpers import lacking


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("google-chrome") or lacking("no Chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=program, args=["--host-resolver-rules=MAP * ~NOTFOUND"]
        )


@pytest.fixture
def open_report(browser):
    """A function that opens a result folder's page. No script on it may fail or open a dialog."""
    pages, events = [], []

    def opened(folder, address="", **options):
        pages.append(page := browser.new_page(**options))
        for kind in ("console", "pageerror", "dialog"):
            page.on(kind, lambda event: events.append(event))
        page.goto((folder / "report.html").as_uri() + address)
        return page

    yield opened
    for page in pages:
        page.close()
    assert events == []
