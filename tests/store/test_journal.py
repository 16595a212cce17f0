"""A batch's journal keeps each finished site, even after a kill in the middle of a line."""

from wormfit.findings import about_runs
from wormfit.store.batches import journal
from wormfit.store.batches.site_fit import REWEIGHTING, SiteFit


def test_a_fit_is_read_back_as_it_was_written(tmp_path):
    findings = (about_runs.site_unchecked(),)
    fit = SiteFit("a", converged=True, R0_median=1.5, conflicts=("R0",), method=REWEIGHTING, findings=findings)
    journal.append_entries(tmp_path, [fit.to_entry()])
    assert SiteFit.from_entry(journal.read_entries(tmp_path)["a"]) == fit


def test_a_line_that_was_cut_short_loses_only_its_own_site(tmp_path):
    (tmp_path / "finished.jsonl").write_text('{"site": "a"}\n{"site": "b", "R0_med')
    journal.append_entries(tmp_path, [SiteFit("c").to_entry()])
    assert list(journal.read_entries(tmp_path)) == ["a", "c"]
