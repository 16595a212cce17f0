"""The checks in a run's report. Each says in plain words what was tested, what was found and what to do.

The checks were computed when the run was made. This file only words their stored outcomes.
"""

from collections.abc import Iterator

from wormfit.bayes.sampling.accuracy import ERROR_THAT_MATTERS, error_matters
from wormfit.bayes.sampling.diagnostics import MAX_R_HAT, MIN_ESS
from wormfit.findings import about_fits, about_sampling
from wormfit.findings.finding import texts
from wormfit.report.pages.page import Block, Bullets, Check, TableBlock
from wormfit.report.results import Results
from wormfit.wording import figure, listed, plural

_NOTABLE_ELASTICITY = 0.1  # of the fitted R0 to a fixed value, from which the report mentions that value


def list_checks(results: Results) -> list[Check]:
    """Return the checks that the run made, of its computation, its fit to the data, and what it learnt."""
    return [_convergence_check(results), _solver_check(results), *_data_checks(results), *_learning_checks(results)]


def summarise_trust(results: Results) -> str:
    """Answer "How far can this be trusted?" with the checks that failed and the fixed values that matter."""
    all_checks = list_checks(results)
    doubts = [check.doubt for check in all_checks if check.doubt]
    text = f"It passed all {len(all_checks)} checks."
    if doubts:
        text = f"It passed {len(all_checks) - len(doubts)} of {len(all_checks)} checks. Take care: {'; '.join(doubts)}."
    if results.problem.observations.provisional_sites:
        text += " The data are provisional."
    if "problems" not in results.summary.get("checks", {}):
        text += " It was not fully checked against its data."
    text += _describe_fixed_values(results)
    ending = ", so read the caveats" if results.summary["caveats"] else ""
    return f"{text} No check can show that the model is true{ending}."


def _describe_fixed_values(results: Results) -> str:
    """Return sentences on the fixed values that R0 depends on most, each preceded by a space."""
    fixed_values = results.summary.get("fixed_values", {})
    largest: dict[str, float] = {}  # each parameter's largest elasticity at any site
    for site_elasticities in fixed_values.get("elasticities", {}).values():
        for name, elasticity in site_elasticities.items():
            if abs(elasticity) >= max(abs(largest.get(name, 0.0)), _NOTABLE_ELASTICITY):
                largest[name] = elasticity
    text = ""
    if names := sorted(largest, key=lambda name: -abs(largest[name]))[:3]:
        change = f"{10 * abs(largest[names[0]]):.0f}% {'higher' if largest[names[0]] > 0 else 'lower'}"
        text = f" R0 rests on the assumed {listed(map(results.in_words, names))}."
        text += f" If {names[0]} were 10% higher, R0 would be about {change}."
    if untried := fixed_values.get("untried"):
        text += f" What R0 owes to the fixed {listed(untried, 3)} was not tried."
    return text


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
        "The searches disagree.": diagnostics["max_r_hat"] is None or diagnostics["max_r_hat"] > MAX_R_HAT,
        "They were too short to be precise.": min(diagnostics["min_ess_bulk"], diagnostics["min_ess_tail"]) < MIN_ESS,
        "They stumbled at some values, which may be missing from the answer.": diagnostics["divergences"] > 0,
        "There is more than one answer.": results.has(about_sampling.separate_peaks),
    }
    failed = [text for text, applies in faults.items() if applies]
    return Check(
        "Did the fit settle on one answer?",
        f"The values that suit the data were sought in {plural(summary['sampler']['chains'], 'chain')} of random "
        "steps, from different starts.",
        " ".join(failed) or "The searches agree, and were long enough.",
        "Do not use the numbers. The top of this page says what to change." if failed else "",
        "the fit did not settle" if failed else "",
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
        "Was the model solved rightly?",
        tested,
        " ".join(failures) or passed,
        "Do not use the numbers until that is mended." if failures else "",
        "the model was not solved rightly" if failures else "",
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
        passed="Yours looks like the simulated ones.",
        remedy="Look at the figure of the fit, and do not plan on the numbers until you know why it misses.",
        doubt="the model misses some of the data",
        statistics=smallest_p_value("posterior"),
    )
    yield check(
        "priors",
        question="Do the data agree with what was assumed?",
        tested="The data were compared with the priors: the ranges that each value was thought to have beforehand.",
        passed="They do not conflict.",
        remedy="A wrong unit is the usual cause. Fit again once it is mended.",
        doubt="the data conflict with a prior",
        statistics=smallest_p_value("prior"),
    )
    if len(results.problem.model.hosts) > 1 and not results.problem.space.no_r0:
        yield check(
            "hosts",
            question="Were the hosts that matter examined?",
            tested="R0 was split among the hosts, to see how much of it falls to those with no data.",
            passed="Those examined account for nearly all of it.",
            remedy="Quote R0 as resting on that host.",
            doubt="R0 rests on a host that nobody examined",
            statistics=[],
        )
    if held := summary.get("held_out"):
        yield check(
            "held_out",
            question="Would it have predicted the later surveys?",
            tested=f"The fit was not shown the last {plural(held['rows'], 'row')}, and had to predict them.",
            passed=f"{held['covered']} of {held['rows']} fell in their predicted ranges.",
            remedy="Look for treatment or other changes that the model was not told of.",
            doubt="it did not predict the later surveys",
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
        doubt = "R0 comes from its prior, and not from the data"
        remedy = "Do not quote R0 as a finding. It needs other data."
    elif sensitive:
        name = sensitive[0].values["prior"]
        prior = "R0 itself" if name == sampled_r0 else results.in_words(name)
        sentences.append(f"It also leans on the priors, and most on that of {prior}.")
        doubt = f"R0 leans on what was assumed of {prior}"
        remedy = "Fit again with another plausible prior for it, and report both results."
    learnt: list[str] = []
    unlearnt: list[str] = []
    for name, is_learnt in summary.get("checks", {}).get("learnt", {}).items():
        if name not in ("R0", sampled_r0):
            (learnt if is_learnt else unlearnt).append(results.in_words(name))
    if learnt:
        sentences.append(f"The data say something of {listed(learnt, 4)}.")
    if unlearnt:
        pronoun = "those" if len(unlearnt) > 1 else "that"
        sentences.append(f"The data say little of {listed(unlearnt, 4)}, so quote no estimate of {pronoun}.")
    yield Check(
        "Does the answer come from the data?",
        "Each value's range after the fit was compared with its range before it.",
        " ".join(sentences or all_sentences),
        remedy,
        doubt,
        [Bullets(all_sentences)],
    )
