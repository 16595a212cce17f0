"""The catalogue of findings, and how findings are stored, gathered and told."""

import ast
import json
import pickle
import re
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import wormfit
from wormfit.bayes.checks.learning import shift_of_interval
from wormfit.errors import InputError, SolveError, UntrustedWarning, WormfitNote, WormfitWarning
from wormfit.findings import about_assumptions, about_fits, about_models, about_plans, about_sampling
from wormfit.findings.finding import Finding, Severity, tell, texts
from wormfit.findings.gathering import gather_findings
from wormfit.runs.results.surviving import surviving
from wormfit.store import stored_findings
from wormfit.store.folders import is_unfinished

SOURCE = Path(wormfit.__file__).parent
STORED = Path(__file__).parent.parent / "runs" / "format-1"


def test_every_code_is_unique_and_in_use():
    codes = Counter(
        node.name
        for path in (SOURCE / "findings").glob("about_*.py")
        for node in ast.parse(path.read_text("utf-8")).body
        if isinstance(node, ast.FunctionDef) and node.decorator_list
    )
    trees = (ast.parse(path.read_text("utf-8")) for path in SOURCE.rglob("*.py"))
    used = {node.attr for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
    assert set(codes.values()) == {1} and codes.keys() <= used


def test_every_message_uses_all_of_its_arguments():
    for path in (SOURCE / "findings").glob("about_*.py"):
        for function in (node for node in ast.parse(path.read_text("utf-8")).body if isinstance(node, ast.FunctionDef)):
            used = {node.id for node in ast.walk(function) if isinstance(node, ast.Name)}
            assert {argument.arg for argument in function.args.args} <= used, function.name


@pytest.mark.parametrize(
    ("unknown", "words"),
    [
        ("R0: sd(gp)", "how much R0 varies across the map"),
        ("R0: range(gp)", "the distance over which R0 stays similar"),
        ("R0: sd(herd)", "how much R0 varies by herd"),
        ("reporting: sd(rw | site)", "how much reporting changes over time in each site"),
        ("R0: breed[zebu]", "the effect of “breed[zebu]” on R0"),
    ],
)
def test_the_terms_of_a_formula_are_put_in_words(unknown, words):
    assert about_fits.effects_from_prior([unknown]).message.startswith(f"The data say little about {words}.")


STILL_FALLING = about_plans.still_falling("twice", "prevalence", until="2030-12-31").at("Ford")


def test_a_stored_finding_has_its_code_severity_site_and_values():
    stored = json.loads(json.dumps(STILL_FALLING.stored()))
    assert (stored["code"], stored["severity"], stored["site"]) == ("still_falling", "note", "Ford")
    assert stored["values"] == {"scenario": "twice", "measure": "prevalence", "until": "2030-12-31"}


def test_a_finding_survives_json_and_pickling():
    stored = json.loads(json.dumps(STILL_FALLING.stored()))
    assert Finding.from_stored(stored) == pickle.loads(pickle.dumps(STILL_FALLING)) == STILL_FALLING


def test_a_findings_text_starts_with_its_site():
    assert str(STILL_FALLING).startswith("At Ford: Under 'twice'")


def test_no_finding_spells_a_flag_outside_a_whole_command():
    for path in (SOURCE / "findings").glob("about_*.py"):
        source = re.sub(r"`wormfit [^`]*`", "", path.read_text("utf-8"))
        assert not re.findall(r"--[a-z]+", source), path.name


def test_severity_chooses_the_category_of_warning():
    findings = about_sampling.divergences(3), about_fits.overdispersed(9, 20), about_models.r0_omits_mating()
    with warnings.catch_warnings(record=True, action="always") as caught:
        tell(*findings, *findings)
    assert [item.category for item in caught] == [UntrustedWarning, WormfitWarning, WormfitNote]


def test_mating_is_a_note_at_the_command_line(cli):
    done = cli("r0", "ascaris")
    assert done.status == 0 and "note: ascaris: worms need a mate" in done.err and "warning:" not in done.err


@pytest.mark.parametrize(
    ("error", "is_answer", "severity"),
    [
        (KeyError("x"), False, Severity.UNTRUSTED),
        (SolveError("stiff"), True, Severity.UNTRUSTED),
        (SolveError("stiff"), False, Severity.WARNING),
        (InputError(), True, Severity.WARNING),
    ],
)
def test_a_crash_after_sampling_is_always_untrusted(error, is_answer, severity, crashes):
    findings = []
    with surviving("A step", findings, is_answer):
        raise error
    assert [item.severity for item in findings] == [severity] and len(crashes) == isinstance(error, KeyError)
    crashes.clear()


def test_a_routine_finding_does_not_bury_a_rare_one():
    assumed = about_assumptions.stated_by_author("Assumed.")
    by_site = {f"s{n}": [assumed, about_models.fitted_mating_threshold(1 + n / 10)] for n in range(50)}
    by_site["s49"] += [about_fits.rows_unexplained(["row 3"]), about_fits.rows_unexplained(["row 4"])]
    first, second, common, routine = texts(gather_findings(by_site, "Look."))
    assert first.startswith("At s49: The model cannot explain row 3") and "row 4" in second and common == "Assumed."
    assert routine.startswith("At s0: Worms need a mate") and "about 1.0," in routine
    assert routine.endswith("at s1, s2, s3, s4, s5 and 44 more, with different figures. Look.")


def test_only_so_many_findings_of_one_severity_are_given():
    by_site = {site: [about_assumptions.stated_by_author(f"Its own {site}.")] for site in "abcdefghijklmnopqrstuv"}
    by_site["v"].append(about_sampling.divergences(1))
    gathered = gather_findings(by_site, "Look.")
    assert len(gathered) == 22 and gathered[0].is_untrusted
    assert str(gathered[-1]) == "There are more at u and v. Look."


def test_the_sentences_of_an_earlier_summary_become_findings():
    stored = json.loads((STORED / "run" / "summary.json").read_text())
    findings = stored_findings.of_run(stored)
    assert texts(findings) == [*stored["caveats"], *stored["warnings"]]
    assert texts(findings, Severity.CHECK) == stored["findings"]
    assert sum(item.is_a(about_fits.r0_narrowed) for item in findings) == 1
    of_prcc = [*stored_findings.of_prcc(stored, "posterior"), *stored_findings.of_prcc(stored, "joint")]
    assert texts(of_prcc) == stored["sensitivity_notes"]


def test_a_stopped_run_is_known_by_its_code_or_by_the_words_of_format_1(tmp_path):
    (tmp_path / "posterior.nc").touch()
    reworded = Finding("run_unfinished", Severity.WARNING, "Any words.")
    for entries, expected in [
        (stored_findings.summary_entries([reworded]), True),
        ({"warnings": ["This run was stopped before its checks and analyses. Its draws are whole."]}, True),
        (stored_findings.summary_entries([]), False),
    ]:
        (tmp_path / "summary.json").write_text(json.dumps({"format": 1, **entries}))
        assert is_unfinished(tmp_path) == expected


@pytest.mark.parametrize(("estimate", "error"), [(1.0, 0.05), (1.0, 0.3), (0.2, 0.15)])
def test_sensitivity_to_the_priors_weight_matches_a_conjugate_normal(estimate, error):
    def ends(power):
        precision = power / 0.5**2 + 1 / error**2
        return stats.norm(estimate / error**2 / precision, precision**-0.5).ppf([0.025, 0.975])

    spread = np.ptp(ends(1)) / 3.92
    logs = stats.norm(ends(1).mean(), spread).ppf((np.arange(20_000) + 0.5) / 20_000)
    exact = np.expm1(np.log(2) * np.abs(ends(1.001) - ends(1)).max() / np.log(1.001))
    assert shift_of_interval(np.exp(logs)[None], stats.norm(0, 0.5).logpdf(logs)) == pytest.approx(exact, rel=0.01)
