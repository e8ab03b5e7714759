"""The report in a real browser: on a phone, in print and in the dark. Run: nox -s browser."""

import io
import shutil
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright
from pypdf import PdfReader

import lensbench
from lensbench._benchmark.analysis.claims import claims_in
from lensbench._benchmark.analysis.report import report

REFERENCE = Path(__file__).parents[2] / "results/reference"


@pytest.fixture(scope="module")
def report_file(tmp_path_factory):
    run = lensbench.read_run(REFERENCE)
    file = tmp_path_factory.mktemp("report") / "report.html"
    file.write_text(report(run, claims_in(REFERENCE, run)), encoding="utf-8")
    return file


@pytest.fixture
def page(report_file):
    """Use a Chromium on the PATH, or else the one that `playwright install chromium` brings."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page()
        page.goto(report_file.as_uri())
        yield page
        browser.close()


def test_on_a_phone_every_verdict_is_in_view(page):
    page.set_viewport_size({"width": 390, "height": 800})
    boxes = [verdict.bounding_box() for verdict in page.locator(".verdict").all()]
    assert len(boxes) > 15
    assert max(box["x"] + box["width"] for box in boxes) <= 390
    assert page.evaluate("document.documentElement.scrollWidth") <= 390


def test_print_has_the_folded_tables_whole(page):
    assert not page.get_by_label("Peak memory").is_visible()

    pages = PdfReader(io.BytesIO(page.pdf(format="A4"))).pages

    text = "".join(sheet.extract_text() for sheet in pages)
    assert "Set-up and one call, beyond the inputs." in text
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 718, "height": 1000})  # A4, less its margins
    assert all(table.is_visible() for table in page.locator("table").all())
    assert page.evaluate("document.documentElement.scrollWidth") <= 718


def test_a_header_stays_in_view_as_its_table_scrolls(page):
    region = page.get_by_label("Time per call (median)")
    region.evaluate("region => { region.scrollTop = 200 }")
    assert region.evaluate("region => region.scrollTop") == 200
    header = region.locator("th").nth(2)
    assert header.bounding_box()["y"] == pytest.approx(region.bounding_box()["y"], abs=2)


def test_the_download_is_the_table_of_measurements(page):
    with page.expect_download() as download:
        page.get_by_text("Download the measurements").click()
    lines = download.value.path().read_text().splitlines()
    assert len(lines) == 1 + len(lensbench.read_run(REFERENCE).measurements)


def test_the_dark_scheme(page):
    page.emulate_media(color_scheme="dark")
    assert page.evaluate("getComputedStyle(document.body).backgroundColor") == "rgb(23, 25, 28)"
