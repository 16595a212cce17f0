"""The checks in a run's report. Each says in plain words what was tested, what was found and what to do.

The checks were computed when the run was made. This file only words their stored outcomes.
"""

from collections.abc import Iterator

from wormfit.bayes.sampling.accuracy import ERROR_THAT_MATTERS, error_matters
from wormfit.bayes.sampling.diagnostics import MAX_R_HAT, MIN_ESS
from wormfit.findings import about_fits, about_sampling
from wormfit.findings.finding import texts
from wormfit.report.pages.page import Block, Bullets, Check, TableBlock
from wormfit.report.pages.run_parts.parameters import familiar_value
from wormfit.report.results import Results
from wormfit.wording import capitalise_first, figure, listed, plural

_NOTABLE_ELASTICITY = 0.1  # of the fitted R0 to a fixed value, from which the report mentions that value


def list_checks(results: Results) -> list[Check]:
    """Return the checks that the run made, of its computation, its fit to the data, and what it learnt."""
    solver = [_solver_check(results)] if results.problem.model.flows else []
    return [_convergence_check(results), *solver, *_data_checks(results), *_learning_checks(results)]


def summarise_trust(results: Results) -> str:
    """Say which checks gave cause for care, and which assumed values the result depends on most."""
    doubts = [f"{capitalise_first(check.doubt)}." for check in list_checks(results) if check.doubt]
    problems = results.summary.get("checks", {}).get("problems")
    if problems is None:
        lead = "The fit was not fully checked against its data."
    else:
        lead = "" if problems.get("fit") else "The model reproduces the data."
    return " ".join(filter(None, [lead, *doubts, _describe_fixed_values(results)]))


def _describe_fixed_values(results: Results) -> str:
    """Return a sentence on the fixed values that R0 depends on most, with each in a familiar unit, or ""."""
    largest: dict[str, float] = {}  # the size of each parameter's largest elasticity at any site
    for site_elasticities in results.summary.get("fixed_values", {}).get("elasticities", {}).values():
        for name, elasticity in site_elasticities.items():
            if abs(elasticity) >= largest.get(name, _NOTABLE_ELASTICITY):
                largest[name] = abs(elasticity)
    model, values = results.problem.model, []
    for name in sorted(largest, key=lambda name: -largest[name])[:3]:
        value = familiar_value(results, name, model.values[name]) if name in model.parameters else ""
        if value.casefold().endswith(f" {results.meaning(name).casefold()}"):  # such as "25,000 dogs"
            values.append(f"the number of {results.meaning(name).lower()} (assumed to be {value.split()[0]})")
        elif value.startswith("a mean time"):
            values.append(f"{results.plain_name(name)} (assumed to give {value})")
        else:
            values.append(results.plain_name(name) + (f" (assumed to be {value})" if value else ""))
    return f"R0 also depends on values that were assumed to be known, above all {listed(values)}." if values else ""


def _convergence_check(results: Results) -> Check:
    """Describe whether the sampler converged."""
    summary = results.summary
    diagnostics = summary["diagnostics"]
    r_hat = "not available" if diagnostics["max_r_hat"] is None else f"{diagnostics['max_r_hat']:.3f}"
    rows = [
        ["Largest R-hat", r_hat, f"at most {MAX_R_HAT}"],
        ["Smallest bulk effective sample size", f"{diagnostics['min_ess_bulk']:,.0f}", f"at least {MIN_ESS}"],
        ["Smallest tail effective sample size", f"{diagnostics['min_ess_tail']:,.0f}", f"at least {MIN_ESS}"],
        ["Divergences", str(diagnostics["divergences"]), "none"],
    ]
    faults = {
        "The chains disagree.": diagnostics["max_r_hat"] is None or diagnostics["max_r_hat"] > MAX_R_HAT,
        "The chains were too short to be precise.": min(diagnostics["min_ess_bulk"], diagnostics["min_ess_tail"])
        < MIN_ESS,
        "Some steps diverged, so part of the posterior may be missing.": diagnostics["divergences"] > 0,
        "The posterior has separate peaks.": results.has(about_sampling.separate_peaks),
    }
    failed = [text for text, applies in faults.items() if applies]
    return Check(
        "Did the sampler converge?",
        f"The posterior was explored by {plural(summary['sampler']['chains'], 'independent chain')} of random steps.",
        " ".join(failed) or "The chains agree, and were long enough.",
        "Do not use the numbers. The top of this page says what to change." if failed else "",
        "the sampler did not converge" if failed else "",
        [TableBlock(["Statistic", "Found", "Needed"], rows)],
    )


def _solver_check(results: Results) -> Check:
    """Describe whether the ODE solver was accurate, and whether the cross-checks agreed."""
    summary = results.summary
    solver = summary["solver"]
    rows = [["Draws that failed to solve", str(solver["failed_draws"]), "none"]]
    if "max_relative_error" in solver:
        rows.append(["Worst error in a row", f"{100 * solver['max_relative_error']:.2g}%", ""])
        effect = figure(solver["max_log_likelihood_error"])
        rows.append(["Its effect on the log likelihood", effect, f"at most {ERROR_THAT_MATTERS}"])
    failures = list(summary.get("second_routes", {}).get("doubts", ()))
    if solver["failed_draws"] or error_matters(dict(solver)):
        failures.append(
            "The equations were not solved well enough at some values. Narrow the priors of the fastest rates."
        )
    is_repeated = "max_relative_error" in solver or ("second_routes" in summary and results.problem.model.flows)
    if is_repeated:
        tested, passed = "The results were computed again by a second method.", "The two methods agree."
    else:
        tested, passed = "Every solve was checked for failure.", "None failed."
    return Check(
        "Were the equations solved accurately?",
        tested,
        " ".join(failures) or passed,
        "Do not use the numbers until that is corrected." if failures else "",
        "the equations were not solved accurately" if failures else "",
        [TableBlock(["Statistic", "Found", "Needed"], rows, f"Solved by {solver['method']}.")],
    )


def _data_checks(results: Results) -> Iterator[Check]:
    """Yield the checks of the fit against its data, its priors, its unexamined hosts and any held-out rows."""
    summary = results.summary
    if not (problems := summary.get("checks", {}).get("problems")):
        return

    def check(
        key: str, question: str, tested: str, passed: str, remedy: str, doubt: str, statistics: list[Block]
    ) -> Check:
        """Return a check that passes unless the summary lists problems under `key`."""
        if problems.get(key):
            return Check(question, tested, " ".join(problems[key]), remedy, doubt, statistics)
        return Check(question, tested, passed, "", "", statistics)

    def smallest_p_value(stage: str) -> list[Block]:
        checks = summary["checks"]
        predictive = checks.get("prior_predictive") if stage == "prior" else checks.get("posterior_predictive")
        if not predictive or not predictive["p_values"]:
            return []
        return [f"The smallest two-sided {stage} predictive p-value of any row is {min(predictive['p_values']):.2g}."]

    yield check(
        "fit",
        question="Can the model reproduce the data?",
        tested="Surveys were simulated from the fitted model and compared with yours, row by row and along time "
        "and age.",
        passed="Your data differ from the simulated surveys by no more than chance would explain.",
        remedy="Look at the figure of the fit, and do not plan on the numbers until you know why it misses.",
        doubt="the model does not reproduce all of the data",
        statistics=smallest_p_value("posterior"),
    )
    yield check(
        "priors",
        question="Do the data agree with what was assumed?",
        tested="The data were compared with the priors: the ranges that each value was thought to have beforehand.",
        passed="The data and the priors do not conflict.",
        remedy="A wrong unit is the usual cause. Fit again once it is corrected.",
        doubt="the data conflict with a range that was assumed beforehand",
        statistics=smallest_p_value("prior"),
    )
    if len(results.problem.model.hosts) > 1 and not results.problem.space.no_r0:
        yield check(
            "hosts",
            question="Were the hosts that matter examined?",
            tested="R0 was split among the hosts, to see how much of it falls to those with no data.",
            passed="Those examined account for nearly all of it.",
            remedy="Say that R0 depends on assumptions about that host.",
            doubt="R0 depends on a host that was not surveyed",
            statistics=[],
        )
    if held := summary.get("held_out"):
        yield check(
            "held_out",
            question="Would it have predicted the later surveys?",
            tested=f"The fit was not shown the last {plural(held['rows'], 'row')}, and had to predict them.",
            passed=f"{held['covered']} of {held['rows']} fell in their predicted ranges.",
            remedy="Look for treatment or other changes that the model was not told of.",
            doubt="the model did not predict the later surveys",
            statistics=[f"Their log predictive score is {figure(held['log_score'])}."],
        )


def _learning_checks(results: Results) -> Iterator[Check]:
    """Yield the check of whether R0 and the parameters come from the data or from their priors, if the run made it."""
    summary, sampled_r0 = results.summary, results.problem.space.sampled_r0
    if not (all_sentences := summary.get("findings")):
        return
    not_learnt = about_fits.r0_fixed, about_fits.r0_not_learnt
    about_r0 = *not_learnt, about_fits.r0_moved, about_fits.r0_narrowed
    sentences = texts(finding for finding in results.findings if finding.is_a(*about_r0))
    sensitive = [finding for finding in results.findings if finding.is_a(about_fits.r0_sensitive_to_priors)]
    doubt = remedy = ""
    if results.has(*not_learnt):
        doubt = "the data say little about R0, so its estimate mostly reflects the range that was assumed beforehand"
        remedy = "Do not quote R0 as a finding. It needs other data."
    elif sensitive:
        name = sensitive[0].values["prior"]
        prior = "R0 itself" if name == sampled_r0 else results.plain_name(name)
        doubt = f"the estimate of R0 depends partly on the range that was assumed beforehand for {prior}"
        if name == sampled_r0:
            doubt = "the estimate of R0 depends partly on which values were assumed to be plausible before the survey"
        sentences.append(f"{capitalise_first(doubt)}.")
        remedy = f"Fit again with another plausible prior for {prior}, and report both results."
    learnt: list[str] = []
    unlearnt: list[str] = []
    for name, is_learnt in summary.get("checks", {}).get("learnt", {}).items():
        if name not in ("R0", sampled_r0):
            (learnt if is_learnt else unlearnt).append(results.in_words(name))
    if learnt:
        sentences.append(f"The data are informative about {listed(learnt, 4)}.")
    if unlearnt:
        pronoun = "those" if len(unlearnt) > 1 else "that"
        sentences.append(f"The data say little about {listed(unlearnt, 4)}, so do not quote {pronoun} as a finding.")
    yield Check(
        "Does the answer come from the data?",
        "Each value's range after the fit was compared with its range before it.",
        " ".join(sentences or all_sentences),
        remedy,
        doubt,
        [Bullets(all_sentences)],
    )
