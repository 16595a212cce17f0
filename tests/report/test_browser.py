"""The report in headless Chromium."""

import shutil

import pandas as pd
import pytest

import wormfit

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
SITES = ["<script>alert(1)</script>", "=$x^$ 北京 ../" + "long" * 20]


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed")
    if not (path := next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)):
        pytest.skip("there is no Chromium on the PATH")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path, args=["--disable-background-networking"])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "run"
    wormfit.fit("thelaziasis", pd.DataFrame({"site": SITES, "examined": 50, "positive": [20, 0]}), out=path)
    return path


@pytest.mark.parametrize(("width", "height"), [(1280, 800), (360, 740)])
def test_it_stands_alone_and_fits_the_screen(browser, folder, width, height):
    page, noise = browser.new_page(viewport={"width": width, "height": height}), []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda happening: noise.append(happening))
    page.on("request", lambda request: request.url.startswith(("file:", "data:")) or noise.append(request.url))
    page.goto((folder / "report.html").as_uri())
    assert noise == []
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    if width < 600:
        assert page.evaluate("[...document.querySelectorAll('.table')].every(t => t.scrollWidth <= t.clientWidth)")
    assert SITES[0] in page.inner_text("header") and page.locator("script").count() == 0
    assert (
        page.evaluate("[...document.images].filter(image => image.naturalWidth > 0 && image.alt.length > 20).length")
        == page.locator("img").count()
        > 5
    )
    assert page.locator(".verdict").bounding_box()["y"] < height - 40


def test_in_print_no_table_is_cut_off(browser, folder):
    page = browser.new_page(viewport={"width": 680, "height": 960})  # A4, less its margins
    page.emulate_media(media="print")
    page.goto((folder / "report.html").as_uri())
    assert page.evaluate("document.documentElement.scrollWidth") <= 680


def test_a_run_shows_its_report_in_a_notebook(browser, folder):
    page = browser.new_page()
    page.set_content(wormfit.load(folder)._repr_html_())
    assert SITES[0] in page.frame_locator("iframe").locator("header").inner_text()


def test_users_text_stays_text_in_the_files(folder):
    assert "'=$x^$" in (folder / "fitted.csv").read_text() and "'=$x^$" in (folder / "prcc.csv").read_text()
    assert "=$x^$ 北京" in (folder / "figures" / "r0.svg").read_text()
    run = wormfit.load(folder)
    assert set(run.prcc()["site"]) == set(SITES)
    assert (
        0.5 < run.summary["R0"][SITES[1]]["probability_free"] < 1
        and "probability_free" not in run.summary["R0"][SITES[0]]
    )


def test_too_few_draws_exit_3_and_the_first_screen_says_why(browser, cli, tmp_path):
    outcome = cli("run", "surrey", "--out", "run", "--draws", 20, "--tune", 20, "--json")
    assert outcome.status == 3 and not outcome.json["converged"] and outcome.json["sampler"]["draws"] == 20
    page = browser.new_page(viewport={"width": 360, "height": 740})
    page.goto((tmp_path / "run" / "report.html").as_uri())
    verdict = page.locator(".verdict")
    assert "Not converged" in verdict.inner_text() and "too few effective draws" in verdict.inner_text()
    assert verdict.bounding_box()["y"] + verdict.bounding_box()["height"] < 740
    assert cli("prcc", "run").status == 3
