"""Reports of runs and batches, as headless Chromium and Firefox show and print them."""

import shutil
import subprocess
import zipfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import wormfit
from examples import case
from wormfit.report.pages.batch_page import build_batch_page

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
# Names that would break a page, a spreadsheet or a path if they were not escaped.
SITES = ["<script>alert(1)</script>", "=$x^$ 北京 ../" + "long" * 20]


@pytest.fixture(scope="module", params=["chromium", "firefox"])
def browser(request):
    """Launch a browser, or skip. Firefox must be Playwright's own build: playwright install firefox."""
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
    """Fit two sites, one of them with no positives, and return the run's folder."""
    path = tmp_path_factory.mktemp("report") / "run"
    wormfit.fit("thelaziasis", pd.DataFrame({"site": SITES, "examined": 50, "positive": [20, 0]}), out=path)
    return path


def open_report(browser, folder, width=1280, height=800, media="screen", **options):
    """Return the report's page, and a list that collects its console messages, errors, dialogs and network requests."""
    page, noise = browser.new_page(viewport={"width": width, "height": height}, **options), []

    def note_request(request):
        if not request.url.startswith(("file:", "data:")):
            noise.append(request.url)

    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda happening: noise.append(happening))
    page.on("request", note_request)
    page.emulate_media(media=media)
    page.goto((folder / "report.html").as_uri())
    return page, noise


def assert_no_table_loses_a_column(page):
    """Check at the widths of phones, upright and on their side, and of a laptop. No word may be broken either."""
    overflowing = "[...document.querySelectorAll('.table')].filter(t => t.scrollWidth > t.clientWidth + 1)"
    broken = """[...document.querySelectorAll('td')].filter(td => /^[\\w.]{1,16}$/.test(td.textContent)).filter(td => {
        const range = new Range(); range.selectNodeContents(td); return range.getClientRects().length > 1 })"""
    page.evaluate("document.querySelectorAll('details').forEach(fold => fold.open = true)")
    for width in (360, 390, 667, 844, 1280):
        page.set_viewport_size({"width": width, "height": 740})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.evaluate(f"{overflowing}.map(t => t.querySelector('tr').innerText)") == [], width
        assert page.evaluate(f"{broken}.map(td => td.textContent)") == [], width


@pytest.fixture(scope="module", params=[(1280, 800), (360, 740)], ids=["laptop", "phone"])
def on_screen(request, browser, folder):
    return open_report(browser, folder, *request.param)


def test_a_report_needs_no_network_and_runs_no_script(on_screen):
    page, noise = on_screen
    assert noise == []
    assert SITES[0] in page.inner_text("header") and page.locator("script").count() == 0


def test_a_report_fits_the_width_of_the_screen(browser, folder, village):
    for each in (folder, village):
        assert_no_table_loses_a_column(open_report(browser, each)[0])


def test_every_figure_loads_and_has_a_description(on_screen):
    page, _ = on_screen
    described = "[...document.images].filter(image => image.naturalWidth > 0 && image.alt.length > 20).length"
    assert page.evaluate(described) == page.locator("img").count() > 5


def test_the_verdict_is_on_the_first_screen(on_screen):
    page, _ = on_screen
    assert page.locator(".verdict").bounding_box()["y"] < page.viewport_size["height"] - 40


def test_in_print_no_table_is_cut_off(browser, folder):
    page, _ = open_report(browser, folder, 680, 960, media="print")  # A4, less its margins
    assert page.evaluate("document.documentElement.scrollWidth") <= 680


@pytest.mark.slow
def test_in_print_a_tall_figure_fits_one_page(browser, folder):
    page, _ = open_report(browser, folder, 680, 960, media="print")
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
    assert r"=\$x\textasciicircum{}\$ {\ifdefined\Umathcode 北京" in (folder / "tables" / "r0.tex").read_text()
    assert b"&lt;script&gt;alert(1)" in zipfile.ZipFile(folder / "tables" / "r0.docx").read("word/document.xml")


def test_sites_names_survive_being_stored(folder):
    assert set(wormfit.load(folder).prcc()["site"]) == set(SITES)


def test_only_a_site_without_positives_may_be_free(folder):
    r0 = wormfit.load(folder).summary["R0"]
    assert 0.5 < r0[SITES[1]]["probability_free"] < 1
    assert "probability_free" not in r0[SITES[0]]


def test_too_few_draws_exit_3_and_the_first_screen_says_why(browser, cli, tmp_path):
    outcome = cli("run", "surrey", "--out", "run", "--draws", 20, "--tune", 20, "--json")
    assert outcome.status == 3 and not outcome.json["converged"] and outcome.json["sampler"]["draws"] == 20
    page, _ = open_report(browser, tmp_path / "run", 360, 740)
    verdict = page.locator(".verdict")
    assert "Not converged" in verdict.inner_text() and "too few effective draws" in verdict.inner_text()
    assert verdict.bounding_box()["y"] + verdict.bounding_box()["height"] < 740
    assert page.locator(".questions").count() == 0 and "--draws 4000" in verdict.inner_text()
    page.emulate_media(media="print")
    marked = page.locator(".answers dd, caption").all_text_contents()
    assert len(marked) == page.locator("table, .answers dd").count() and all("Not converged" in text for text in marked)
    assert "Not converged" in page.evaluate("[...document.styleSheets[0].cssRules].find(x => x.type == 6).cssText")
    assert "Not converged" in (tmp_path / "run" / "tables" / "r0.tex").read_text()
    assert all("Not converged" in path.read_text() for path in (tmp_path / "run").glob("*.csv"))
    assert cli("prcc", "run").status == 3


def test_the_answers_are_on_the_first_screen_beside_the_posterior(browser, folder):
    page, _ = open_report(browser, folder)
    questions, picture = (page.locator(selector).bounding_box() for selector in (".questions", ".first img"))
    assert (
        questions["y"] < 300
        and picture["y"] + picture["height"] < 800
        and picture["x"] > questions["x"] + questions["width"]
    )
    assert page.locator(".questions dt").last.inner_text() == "How reliable is this?"


def test_fractions_are_typeset(on_screen):
    page, _ = on_screen
    assert page.locator("math mfrac").first.bounding_box()["height"] > 25


def test_the_answers_agree_with_the_summary(browser, folder):
    page, _ = open_report(browser, folder)
    summary = wormfit.load(folder).summary
    r0, free = summary["R0"][SITES[0]]["median"], summary["probability_free"][SITES[1]]
    assert f"cut permanently by about {1 - 1 / r0:.0%}" in page.inner_text(".verdict")
    assert f"absent is {free:.0%}" in page.locator(".questions dd").first.inner_text()


def test_statistics_are_hidden_until_they_are_asked_for(browser, folder):
    page, _ = open_report(browser, folder)
    assert "Largest R-hat" not in page.inner_text("main")
    page.locator(".check summary").first.click()
    assert "Largest R-hat" in page.inner_text("main")


def sites_table(names, r0):
    """Return a batch's sites.csv, in which every site converged."""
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
    assert all("Chance of" in sheet for sheet in sheets)


ODD_NAMES = [*SITES, "</script><img src=x onerror=alert(1)>", "<!--", "Ngaoundéré"]


@pytest.fixture(scope="module")
def large_batch(tmp_path_factory):
    """Write a report of 10,000 sites: one has no result, one no coordinates, and two lie far north and east."""
    random, names = np.random.default_rng(0), [*ODD_NAMES, *(f"v{n}" for n in range(9995))]
    table = sites_table(names, 1 + random.lognormal(0, 1, len(names)))
    table.loc[5, ["converged", "error"]] = False, ODD_NAMES[2]
    table.loc[6, "doubts"] = "The model cannot explain this site."
    places = {name: (random.uniform(0, 5), random.uniform(30, 35)) for name in names[:-1]}
    places |= {ODD_NAMES[2]: (9.0, 32.0), ODD_NAMES[3]: (2.0, 39.0)}
    folder = tmp_path_factory.mktemp("batch")
    build_batch_page("<b>", table, [], [], places).write(folder)
    ranked = list(table[table["converged"]].sort_values("R0_median")["site"])
    return SimpleNamespace(folder=folder, ranked=ranked, places=places)


@pytest.fixture(params=[pytest.param(1280, marks=pytest.mark.slow), 360])
def batch_page(request, browser, large_batch):
    """Open the large batch's report, and check afterwards that nothing in it raised an error or used the network."""
    page, noise = open_report(browser, large_batch.folder, request.param)
    yield page
    assert noise == [] and page.locator("img").count() == 1
    page.close()


def shown_sites(page):
    return page.locator(".sites tbody td:first-child").all_text_contents()


def test_a_batchs_sites_can_be_sorted_and_paged(batch_page, large_batch):
    assert shown_sites(batch_page) == large_batch.ranked[:-51:-1]
    assert batch_page.locator(".sites tbody td:nth-child(2)").evaluate_all(
        "cells => cells.every(cell => { const r = new Range(); r.selectNodeContents(cell); "
        "return r.getClientRects().length === 1 })"
    ), "a number is broken across lines"
    batch_page.get_by_role("button", name="R0", exact=True).click()
    assert shown_sites(batch_page) == large_batch.ranked[:50]
    batch_page.click(".later")
    assert shown_sites(batch_page) == large_batch.ranked[50:100]


def test_a_search_filters_a_batchs_table_and_map(batch_page):
    searches = {"ngaoundere": ODD_NAMES[4], "<img": ODD_NAMES[2], "北京": ODD_NAMES[1], "no result": "v0"}
    for typed, site in searches.items():
        batch_page.fill("[type=search]", typed)
        assert shown_sites(batch_page) == [site] and batch_page.locator(".map circle:not(.faded)").count() == 1
        assert batch_page.evaluate("document.documentElement.scrollWidth") <= batch_page.viewport_size["width"]
    batch_page.fill("[type=search]", "nowhere")
    assert batch_page.inner_text("[role=status]") == "No site matches."


def test_a_site_can_be_chosen_on_the_map_by_mouse_or_keyboard(batch_page, large_batch):
    assert batch_page.locator(".map circle").count() == 9999 and "1 of the sites" in batch_page.inner_text("figcaption")
    northernmost, easternmost = "-b.cy.baseVal.value + a.cy", "b.cx.baseVal.value - a.cx"
    for name, order in ((ODD_NAMES[2], northernmost), (ODD_NAMES[3], easternmost)):
        script = f"[...document.querySelectorAll('circle')].sort((a, b) => {order}.baseVal.value)[0].dataset.row"
        batch_page.click(f"circle[data-row='{batch_page.evaluate(script)}']")
        assert shown_sites(batch_page) == [name] and name in batch_page.inner_text(".chosen")
        details = batch_page.locator(".chosen").bounding_box()
        assert 0 <= details["y"] <= batch_page.viewport_size["height"] - details["height"] + 1
    batch_page.get_by_role("button", name="R0", exact=True).click()
    batch_page.focus(".map")
    batch_page.keyboard.press("Escape")
    batch_page.keyboard.press("ArrowRight")
    assert shown_sites(batch_page) == [name for name in large_batch.ranked if name in large_batch.places][:1]


def test_printing_shows_every_site_whatever_was_searched_for(batch_page):
    batch_page.fill("[type=search]", "nowhere")
    batch_page.emulate_media(media="print")
    batch_page.evaluate("dispatchEvent(new Event('beforeprint'))")
    assert batch_page.locator(".sites tbody td:first-child").count() == 10_000
    assert batch_page.locator(".sites th").first.inner_text() == "Site"
    assert batch_page.evaluate("getComputedStyle(document.querySelector('circle')).opacity") == "1"


def test_only_failed_and_doubtful_sites_link_to_a_reason(batch_page):
    assert batch_page.locator(".reasons dt").all_text_contents() == ["v0", "v1"]
    for typed, site in (("no result", "v0"), ("warning", "v1")):
        batch_page.fill("[type=search]", typed)
        batch_page.click(".sites td a")
        assert batch_page.inner_text(":target") == site
    batch_page.fill("[type=search]", "v1")
    assert_no_table_loses_a_column(batch_page)


def test_the_search_box_the_table_and_the_map_agree_after_going_back(batch_page):
    batch_page.fill("[type=search]", "北京")
    batch_page.goto("about:blank")
    batch_page.go_back()
    expected = (1, 1) if batch_page.input_value("[type=search]") else (50, 9999)
    assert (len(shown_sites(batch_page)), batch_page.locator(".map circle:not(.faded)").count()) == expected


@pytest.fixture(scope="module")
def village(tmp_path_factory):
    survey = pd.DataFrame({"date": ["2019-03-01", "2022-03-01"], "examined": 300, "positive": [120, 14]})
    history = pd.DataFrame({"date": ["2019-06-01", "2020-06-01", "2021-06-01"], "coverage": [0.65, 0.7, 0.6]})
    path = tmp_path_factory.mktemp("village") / "run"
    wormfit.fit(case("missed.toml"), survey, history=history, out=path)
    return path


def test_a_treated_village_answers_for_today(browser, village):
    page, _ = open_report(browser, village)
    run, answers = wormfit.load(village), page.locator(".questions dd").all_inner_texts()
    now, rounds = run.summary["present"]["all"], run.summary["further_rounds"][0]["to_goal"]["median"]
    assert now["median"] == pytest.approx(run.fitted["expected"][1] / 300, rel=0.05)
    assert f"that {100 * now['median']:.2g}% of" in answers[0] and "in March 2022" in answers[0]
    assert page.inner_text(".verdict").startswith("Infection is falling.") and "14 of 300" in answers[0]
    assert f"after {rounds} more round" in answers[1] and "once a year" in answers[1]
    assert "would probably return" in answers[2] and "Before treatment, R0 was" in answers[3]
    box = page.locator(".questions").bounding_box()
    assert box["y"] + box["height"] < 800 and "coverage = 0.65" in page.inner_text("main")


def test_a_parameter_that_every_round_overrides_is_not_listed(village):
    assert "coverage" not in set(pd.read_csv(village / "parameters.csv")["parameter"])


def test_a_report_follows_a_dark_colour_scheme(browser, village):
    page, _ = open_report(browser, village, color_scheme="dark")
    assert page.evaluate("getComputedStyle(document.body).backgroundColor") == "rgb(20, 20, 20)"
