"""The report in headless Chromium."""

import shutil
import subprocess
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import wormfit
from examples import case
from wormfit.report.pages.batch_page import build_batch_page

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
SITES = ["<script>alert(1)</script>", "=$x^$ 北京 ../" + "long" * 20]


@pytest.fixture(scope="module", params=["chromium", "firefox"])
def browser(request):
    """Firefox must be Playwright's own build: playwright install firefox."""
    playwright = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed")
    with playwright.sync_playwright() as driver:
        if request.param == "firefox":
            if not Path(driver.firefox.executable_path).exists():
                pytest.skip("Playwright has no Firefox")
            yield driver.firefox.launch()
        elif path := next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None):
            yield driver.chromium.launch(executable_path=path, args=["--disable-background-networking"])
        else:
            pytest.skip("there is no Chromium on the PATH")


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


@pytest.mark.slow
def test_in_print_a_tall_figure_fits_one_page(browser, folder):
    page = browser.new_page(viewport={"width": 680, "height": 960})
    page.emulate_media(media="print")
    page.goto((folder / "report.html").as_uri())
    figure = page.locator("main figure").first
    figure.locator("img").evaluate("image => image.style.aspectRatio = '1 / 4'")
    assert 700 < figure.bounding_box()["height"] < 960


@pytest.mark.slow
def test_a_run_shows_its_report_in_a_notebook(browser, folder):
    page = browser.new_page()
    page.set_content(wormfit.load(folder)._repr_html_())
    assert SITES[0] in page.frame_locator("iframe").locator("header").inner_text()


def test_users_text_stays_text_in_the_files(folder):
    assert "'=$x^$" in (folder / "fitted.csv").read_text() and "'=$x^$" in (folder / "prcc.csv").read_text()
    assert "=$x^$ 北京" in (folder / "figures" / "r0.svg").read_text()
    assert r"=\$x\textasciicircum{}\$ 北京" in (folder / "tables" / "r0.tex").read_text()
    assert b"&lt;script&gt;alert(1)" in zipfile.ZipFile(folder / "tables" / "r0.docx").read("word/document.xml")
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
    assert page.locator(".questions").count() == 0 and "--draws 4000" in verdict.inner_text()
    page.emulate_media(media="print")
    marked = page.locator(".answers dd, caption").all_text_contents()
    assert len(marked) == page.locator("table, .answers dd").count() and all("Not converged" in x for x in marked)
    assert "Not converged" in page.evaluate("[...document.styleSheets[0].cssRules].find(x => x.type == 6).cssText")
    assert "Not converged" in (tmp_path / "run" / "tables" / "r0.tex").read_text()
    assert cli("prcc", "run").status == 3


def test_the_first_screen_answers_beside_the_posterior(browser, folder):
    page = browser.new_page(viewport={"width": 1280, "height": 800})
    page.goto((folder / "report.html").as_uri())
    questions, picture = (page.locator(x).bounding_box() for x in (".questions", ".first img"))
    assert questions["y"] + questions["height"] < 800 and picture["x"] > questions["x"] + questions["width"]
    r0 = wormfit.load(folder).summary["R0"][SITES[0]]["median"]
    assert f"fall by {1 - 1 / r0:.0%}" in page.inner_text(".questions") and page.locator(".questions dt").count() == 5
    free = wormfit.load(folder).summary["probability_free"][SITES[1]]
    assert f"absent is {free:.0%}" in page.locator(".questions dd").first.inner_text()
    assert "absent" in page.locator(".answers dt").first.inner_text()
    assert page.locator("math mfrac").first.bounding_box()["height"] > 25
    assert "Largest R-hat" not in page.inner_text("main")
    page.locator(".check summary").first.click()
    assert "Largest R-hat" in page.inner_text("main")
    assert all((folder / "figures" / f"{x.stem}.pdf").read_bytes()[:4] == b"%PDF" for x in folder.glob("figures/*.png"))


def sites_table(names, r0):
    table = pd.DataFrame({"site": names, "R0_median": r0, "R0_low": 0.9 * r0, "R0_high": 2 * r0, "converged": True})
    table = table.assign(as_of=None, probability_below_goal=np.nan)
    return table.assign(error="", probability_free=np.nan, provisional=False, method="nuts", conflicts="", doubts="")


def test_each_printed_page_of_sites_has_its_headings(browser, tmp_path):
    if browser.browser_type.name != "chromium" or not shutil.which("pdftotext"):
        pytest.skip("only Chromium prints to a file, and it takes pdftotext to read that")
    names = [f"village{n}" for n in range(150)]
    build_batch_page("Villages", sites_table(names, np.linspace(1, 3, 150)), [], [], {}).write(tmp_path)
    page = browser.new_page()
    page.goto((tmp_path / "report.html").as_uri())
    text = subprocess.run(["pdftotext", "-", "-"], input=page.pdf(), capture_output=True, check=True).stdout.decode()
    sheets = [sheet for sheet in text.split("\f") if "village" in sheet]
    assert set(names) <= set(text.split()) and len(sheets) > 2
    assert all("Chance that it" in sheet for sheet in sheets)


@pytest.mark.parametrize("width", [pytest.param(1280, marks=pytest.mark.slow), 360])
def test_a_batch_of_ten_thousand_sites(browser, tmp_path, width):
    hostile = [*SITES, "</script><img src=x onerror=alert(1)>", "<!--", "Ngaoundéré"]
    random, names = np.random.default_rng(0), [*hostile, *(f"v{n}" for n in range(9995))]
    r0 = 1 + random.lognormal(0, 1, len(names))
    table = sites_table(names, r0)
    table.loc[5, ["converged", "error"]] = False, hostile[2]
    places = {name: (random.uniform(0, 5), random.uniform(30, 35)) for name in names[:-1]}
    places |= {hostile[2]: (9.0, 32.0), hostile[3]: (2.0, 39.0)}
    build_batch_page("<b>", table, [], [], places).write(tmp_path)
    page, noise = browser.new_page(viewport={"width": width, "height": 800}), []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda happening: noise.append(happening))
    page.on("request", lambda request: request.url.startswith(("file:", "data:")) or noise.append(request.url))
    page.goto((tmp_path / "report.html").as_uri())
    shown = page.locator(".sites tbody td:first-child")
    ranked = list(table[table["converged"]].sort_values("R0_median")["site"])
    assert shown.all_text_contents() == ranked[:-51:-1]
    assert page.locator(".sites tbody td:nth-child(2)").evaluate_all(
        "cells => cells.every(cell => { const r = new Range(); r.selectNodeContents(cell); "
        "return r.getClientRects().length === 1 })"
    ), "a number is broken across lines"
    page.get_by_role("button", name="R0", exact=True).click()
    assert shown.all_text_contents() == ranked[:50]
    page.click(".later")
    assert shown.all_text_contents() == ranked[50:100]
    for typed, found in (("ngaoundere", hostile[4]), ("<img", hostile[2]), ("北京", hostile[1]), ("flagged", "v0")):
        page.fill("[type=search]", typed)
        assert shown.all_text_contents() == [found] and page.locator(".map circle:not(.faded)").count() == 1
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.locator(".map circle").count() == 9999 and "1 of the sites" in page.inner_text("figcaption")
    for name, extreme in ((hostile[2], "-b.cy.baseVal.value + a.cy"), (hostile[3], "b.cx.baseVal.value - a.cx")):
        script = f"[...document.querySelectorAll('circle')].sort((a, b) => {extreme}.baseVal.value)[0].dataset.row"
        page.click(f"circle[data-row='{page.evaluate(script)}']")  # the northernmost, and then the easternmost
        assert shown.all_text_contents() == [name]
    page.focus(".map")
    page.keyboard.press("Escape")
    page.keyboard.press("ArrowRight")
    assert shown.all_text_contents() == [name for name in ranked if name in places][:1]
    page.fill("[type=search]", "nowhere")
    assert page.inner_text("[role=status]") == "No site matches."
    page.emulate_media(media="print")
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    assert shown.count() == 10_000 and page.locator(".sites th").first.inner_text() == "Site"
    assert noise == [] and page.locator("img").count() == 1


@pytest.fixture(scope="module")
def village(tmp_path_factory):
    survey = pd.DataFrame({"date": ["2019-03-01", "2022-03-01"], "examined": 300, "positive": [120, 14]})
    history = pd.DataFrame({"date": ["2019-06-01", "2020-06-01", "2021-06-01"], "coverage": [0.65, 0.7, 0.6]})
    wormfit.fit(case("missed.toml"), survey, history=history, out=(path := tmp_path_factory.mktemp("village") / "run"))
    return path


def test_a_treated_village_answers_for_today(browser, village):
    page = browser.new_page(viewport={"width": 1280, "height": 800}, color_scheme="dark")
    page.goto((village / "report.html").as_uri())
    run, answers = wormfit.load(village), page.locator(".questions dd").all_inner_texts()
    now, rounds = run.summary["present"]["all"], run.summary["further_rounds"][0]["to_goal"]["median"]
    assert now["median"] == pytest.approx(run.fitted["expected"][1] / 300, rel=0.05)
    assert f"was {100 * now['median']:.2g}%" in answers[0] and "2022-03-01" in answers[0] and "is falling" in answers[0]
    assert answers[1].startswith(f"{rounds} more") and "every year" in answers[1]
    assert "checks" in answers[2] and "R0 without treatment" in answers[3]
    box = page.locator(".questions").bounding_box()
    assert box["y"] + box["height"] < 800 and "coverage = 0.65" in page.inner_text("main")
    assert "coverage" not in set(pd.read_csv(village / "parameters.csv")["parameter"])
    assert page.evaluate("getComputedStyle(document.body).backgroundColor") == "rgb(20, 20, 20)"
