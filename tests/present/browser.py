"""Opens the reports in Chromium. Run it with `make browser`."""

import shutil

import pytest
from playwright.sync_api import sync_playwright

import pyroverma as pv
from tests.present.examples import COHORTS, EXAMPLES

# Elements that reach past the page, or hide some of their own content.
CLIPPED = """() => [...document.body.querySelectorAll("*")]
    .filter(e => e.getBoundingClientRect().right > document.documentElement.clientWidth + 1
        || (e.clientWidth && e.scrollWidth > e.clientWidth + 1))
    .map(e => e.outerHTML.slice(0, 80))"""


@pytest.mark.parametrize("example", EXAMPLES + COHORTS)
def test_nothing_is_clipped(example, tmp_path):
    pv.write_report(example(), tmp_path / "report.html")
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.goto((tmp_path / "report.html").as_uri())
        for media, width in (("screen", 1100), ("screen", 390), ("print", 700)):
            page.emulate_media(media=media)
            page.set_viewport_size({"width": width, "height": 900})
            page.screenshot(path=tmp_path / f"{media}-{width}.png", full_page=True)
            assert page.evaluate(CLIPPED) == [], (media, width)
        assert page.pdf(path=tmp_path / "report.pdf").startswith(b"%PDF")
