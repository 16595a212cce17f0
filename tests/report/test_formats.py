"""Which formats of its figures a run's folder gets, and what becomes of the files that are already there."""

import shutil

import pytest

import wormfit
from examples import ROOT
from wormfit.store.folders import RUN

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
STORED = ROOT / "tests" / "runs" / "format-1" / "run"


@pytest.fixture(scope="module")
def run():
    return wormfit.load(STORED)


def figures_in(folder, suffix):
    return {path.stem: path.read_bytes() for path in (folder / "figures").glob(f"*.{suffix}")}


def test_png_and_pdf_are_written_on_request_and_last_until_the_run_is_replaced(run, tmp_path, cli):
    folder = run.save(tmp_path / "run")
    svgs, page = figures_in(folder, "svg"), (folder / "report.html").read_text()
    assert "r0" in svgs and len(svgs) == len(list((folder / "figures").iterdir()))

    assert cli("report", folder, "--figures").status == 0
    assert figures_in(folder, "svg") == svgs and (folder / "report.html").read_text() == page
    for suffix, signature in (("png", b"\x89PNG"), ("pdf", b"%PDF")):
        assert {name: data[:4] for name, data in figures_in(folder, suffix).items()} == dict.fromkeys(svgs, signature)

    wormfit.redraw(folder)
    assert figures_in(folder, "png").keys() == svgs.keys()
    run.save(folder, force=True)
    assert not figures_in(folder, "png") and not figures_in(folder, "pdf")


def test_an_earlier_releases_figures_are_kept_and_named_as_outdated(run, tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "run")
    (folder / "figures").mkdir()
    for name in ("r0.png", "my-map.png"):
        (folder / "figures" / name).write_text("earlier")
    run.save(folder, force=True)
    with pytest.warns(wormfit.WormfitWarning, match=r"^figures/r0\.png in .* earlier run"):
        RUN.warn_of_leftovers(folder)
    assert figures_in(folder, "png") == {"r0": b"earlier", "my-map": b"earlier"}
