"""What a run or a batch hands over besides its report: the brief, the workbook and the tables for LaTeX."""

import html
import re
import shlex
import shutil
import subprocess

import docx
import openpyxl
import pandas as pd
import pytest

import wormfit
from examples import ROOT, case
from wormfit.report import paper_tables
from wormfit.report.handover.columns import Units, explain_column

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
NAMES = ["=1+1", "007", "北京 Łódź"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("handover") / "run"
    wormfit.fit(
        case("maps/sis.toml"), pd.DataFrame({"site": NAMES, "examined": 200, "positive": [40, 60, 100]}), out=folder
    )
    return folder


@pytest.fixture(scope="module")
def batch(tmp_path_factory):
    """A batch with a plan, from the released folder's inputs."""
    out = tmp_path_factory.mktemp("handover") / "batch"
    wormfit.batch(ROOT / "tests/runs/format-1/batch-with-plan/inputs/study.toml", out=out, workers=0)
    return out


def test_the_workbook_has_each_table_with_users_text_as_text(run):
    book = openpyxl.load_workbook(run / "results.xlsx")
    assert book.sheetnames == ["columns", "R0", "parameters", "fitted", "prcc"]
    cells = {cell.value: cell.data_type for cell in book["R0"]["A"][1:]}
    assert cells == dict.fromkeys(NAMES, "s")
    medians = {site: median for site, median, *_ in book["R0"].iter_rows(min_row=2, values_only=True)}
    assert medians == pytest.approx({site: r0["median"] for site, r0 in wormfit.load(run).summary["R0"].items()})


def test_every_column_of_ours_is_explained(run, batch):
    unexplained = explain_column("a column of the user's", Units("", "", {}))[0]
    for folder in (run, batch):
        sheets = pd.read_excel(folder / "results.xlsx", sheet_name=None, engine="openpyxl")
        columns = sheets.pop("columns")
        assert list(zip(columns["sheet"], columns["column"], strict=True)) == [
            (x, y) for x in sheets for y in sheets[x]
        ]
        assert list(columns["column"][columns["meaning"].str.startswith(unexplained)]) == []


def test_the_brief_has_the_reports_answer_its_figure_and_the_costs(run, batch):
    for folder in (run, batch):
        brief = docx.Document(folder / "brief.docx")
        paragraphs = [paragraph.text for paragraph in brief.paragraphs]
        page = html.unescape((folder / "report.html").read_text(encoding="utf-8"))
        assert re.search(r'class="verdict.*?<p>(.*?)</p>', page, re.DOTALL)[1] == paragraphs[1]
        assert len(brief.inline_shapes) == 1 and "Main limits" in paragraphs
    assert any(text.startswith("The expected cost of the plan in each site") for text in paragraphs)
    total = pd.read_csv(batch / "plan.csv")["cost_mean"].sum()
    (stated,) = re.findall(r"The expected total is ([\d,]+)", " ".join(paragraphs))
    assert float(stated.replace(",", "")) == pytest.approx(total, rel=0.005)


def test_every_link_and_command_of_a_report_works(run, batch, cli, tmp_path):
    for folder in (run, batch):
        page = (folder / "report.html").read_text(encoding="utf-8")
        links = set(re.findall(r'<a [^>]*href="([^"#]+)"', page))
        assert {"brief.docx", "results.xlsx", "figures/r0.svg"} <= links
        assert [link for link in links if not (folder / link).exists()] == []
    shutil.copytree(run, tmp_path / "FOLDER")
    commands = re.findall(r"<kbd>wormfit (.*?)</kbd>", (run / "report.html").read_text(encoding="utf-8"))
    assert len(commands) >= 2
    for command in commands:
        assert cli(*shlex.split(command)).status == 0, command


def test_a_first_screen_has_no_commands_flags_or_files(run, batch):
    for folder in (run, batch):
        first_screen = (folder / "report.html").read_text(encoding="utf-8").split("<header>")[1].split("<nav>")[0]
        assert re.findall(r"<kbd>|--\w|\.csv|\.json|R0_\w", re.sub(r"<figure>.*</figure>", "", first_screen)) == []


@pytest.mark.parametrize("engine", ["pdflatex", "xelatex", "lualatex"])
def test_the_latex_tables_compile(engine, run, tmp_path):
    if not shutil.which(engine):
        pytest.skip(f"{engine} is not installed")
    awkward = [["Site", "R0 ≤ 1"], ["[x] “50%” & #_^~\\", "ሰላም Ελλάδα ŋ"], ["*Côte", "−1 ± 2 × 3"]]
    (tmp_path / "awkward.tex").write_text(paper_tables.latex_table(awkward, "北京"), encoding="utf-8")
    inputs = "".join(rf"\input{{{path}}}" for path in (tmp_path / "awkward.tex", *(run / "tables").glob("*.tex")))
    source = rf"\documentclass{{article}}\usepackage{{booktabs,longtable}}\begin{{document}}{inputs}\end{{document}}"
    (tmp_path / "paper.tex").write_text(source, encoding="utf-8")
    done = subprocess.run([engine, "-interaction=nonstopmode", "paper.tex"], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0 and (tmp_path / "paper.pdf").exists(), done.stdout[-1500:]


def test_only_verbose_prints_the_notes_and_assumptions(batch, cli, tmp_path):
    shutil.copytree(batch, tmp_path / "out")
    command = "batch", ROOT / "tests/runs/format-1/batch-with-plan/inputs/study.toml", "--out", "out", "--workers", 0
    quiet, verbose = cli(*command), cli(*command, "--verbose")
    assert "note:" not in quiet.err and "Caveat:" not in quiet.out and "report.html" in quiet.out
    assert "note: Read" in verbose.err and "Caveat:" in verbose.out
