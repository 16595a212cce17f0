"""A run's checks: for each, what was tested, what was found and what to do. The statistics come second."""

from collections.abc import Iterator

from wormfit.bayes.sampling.accuracy import ERROR_THAT_MATTERS, error_matters
from wormfit.bayes.sampling.diagnostics import MAX_R_HAT, MIN_ESS
from wormfit.findings import about_fits, about_sampling
from wormfit.findings.finding import texts
from wormfit.report.pages.page import Block, Bullets, Check, Table
from wormfit.report.results import Results
from wormfit.wording import counted, figure, listed

_MATTERS = 0.1  # an elasticity of the fitted R0


def checks(results: Results) -> list[Check]:
    """Only those that the run made."""
    return [*_computing(results), *_against_data(results), *_learning(results)]


def in_short(results: Results) -> str:
    made = checks(results)
    doubts = [check.doubt for check in made if check.doubt]
    text = f"It passed all {len(made)} checks."
    if doubts:
        text = f"It passed {len(made) - len(doubts)} of {len(made)} checks. Take care: {'; '.join(doubts)}."
    if results.problem.provisional:
        text += " The data are provisional."
    if "problems" not in results.summary.get("checks", {}):
        text += " It was not fully checked against its data."
    text += _of_fixed_values(results)
    ending = ", so read the caveats" if results.summary["caveats"] else ""
    return f"{text} No check can show that the model is true{ending}."


def _of_fixed_values(results: Results) -> str:
    found, largest = results.summary.get("fixed_values", {}), dict[str, float]()
    for own in found.get("elasticities", {}).values():
        largest |= {name: x for name, x in own.items() if abs(x) >= max(abs(largest.get(name, 0.0)), _MATTERS)}
    text = ""
    if names := sorted(largest, key=lambda name: -abs(largest[name]))[:3]:
        change = f"{10 * abs(largest[names[0]]):.0f}% {'higher' if largest[names[0]] > 0 else 'lower'}"
        text = f" R0 rests on the assumed {listed(map(results.in_words, names))}."
        text += f" If {names[0]} were 10% higher, R0 would be about {change}."
    if untried := found.get("untried"):
        text += f" What R0 owes to the fixed {listed(untried, 3)} was not tried."
    return text


def _computing(results: Results) -> Iterator[Check]:
    summary = results.summary
    found, solver = summary["diagnostics"], summary["solver"]
    r_hat = "not available" if found["max_r_hat"] is None else f"{found['max_r_hat']:.3f}"
    rows = [
        ["Largest R-hat", r_hat, f"at most {MAX_R_HAT}"],
        ["Smallest bulk effective sample size", f"{found['min_ess_bulk']:,.0f}", f"at least {MIN_ESS}"],
        ["Smallest tail effective sample size", f"{found['min_ess_tail']:,.0f}", f"at least {MIN_ESS}"],
        ["Divergences", str(found["divergences"]), "none"],
    ]
    faults = {
        "The searches disagree.": found["max_r_hat"] is None or found["max_r_hat"] > MAX_R_HAT,
        "They were too short to be precise.": min(found["min_ess_bulk"], found["min_ess_tail"]) < MIN_ESS,
        "They stumbled at some values, which may be missing from the answer.": found["divergences"] > 0,
        "There is more than one answer.": results.has(about_sampling.separate_peaks),
    }
    failed = [text for text, is_so in faults.items() if is_so]
    yield Check(
        "Did the fit settle on one answer?",
        f"The values that suit the data were sought in {counted(summary['sampler']['chains'], 'chain')} of random "
        "steps, from different starts.",
        " ".join(failed) or "The searches agree, and were long enough.",
        "Do not use the numbers. The top of this page says what to change." if failed else "",
        "the fit did not settle" if failed else "",
        [Table(["Statistic", "Found", "Needed"], rows)],
    )
    rows = [["Draws that failed to solve", str(solver["failed_draws"]), "none"]]
    if "max_relative_error" in solver:
        rows.append(["Worst error in a row", f"{100 * solver['max_relative_error']:.2g}%", ""])
        rows.append(
            [
                "Its effect on the log likelihood",
                figure(solver["max_log_likelihood_error"]),
                f"at most {ERROR_THAT_MATTERS}",
            ]
        )
    faults_found = list(summary.get("second_routes", {}).get("doubts", ()))
    if solver["failed_draws"] or error_matters(solver):
        faults_found.append(
            "The equations were not solved well enough at some values. Narrow the priors of the fastest rates."
        )
    is_repeated = "max_relative_error" in solver or ("second_routes" in summary and results.problem.model.flows)
    yield Check(
        "Was the model solved rightly?",
        "The results were computed again by a second method."
        if is_repeated
        else "Every solve was checked for failure.",
        " ".join(faults_found) or ("The two methods agree." if is_repeated else "None failed."),
        "Do not use the numbers until that is mended." if faults_found else "",
        "the model was not solved rightly" if faults_found else "",
        [Table(["Statistic", "Found", "Needed"], rows, f"Solved by {solver['method']}.")],
    )


def _against_data(results: Results) -> Iterator[Check]:
    summary = results.summary
    if not (problems := summary.get("checks", {}).get("problems")):
        return

    def check(key: str, question: str, tested: str, passed: str, remedy: str, doubt: str, more: list[Block]) -> Check:
        if problems.get(key):
            return Check(question, tested, " ".join(problems[key]), remedy, doubt, more)
        return Check(question, tested, passed, "", "", more)

    def smallest(stage: str) -> list[Block]:
        values = summary["checks"].get(f"{stage}_predictive", {}).get("p_values")
        if not values:
            return []
        return [f"The smallest two-sided {stage} predictive p-value of any row is {min(values):.2g}."]

    yield check(
        "fit",
        "Can the model reproduce the data?",
        "Surveys were simulated from the fitted model and compared with yours, row by row and along time and age.",
        "Yours looks like the simulated ones.",
        "Look at the figure of the fit, and do not plan on the numbers until you know why it misses.",
        "the model misses some of the data",
        smallest("posterior"),
    )
    yield check(
        "priors",
        "Do the data agree with what was assumed?",
        "The data were compared with the priors: the ranges that each value was thought to have beforehand.",
        "They do not conflict.",
        "A wrong unit is the usual cause. Fit again once it is mended.",
        "the data conflict with a prior",
        smallest("prior"),
    )
    if len(results.problem.model.hosts) > 1 and not results.problem.no_r0:
        yield check(
            "hosts",
            "Were the hosts that matter examined?",
            "R0 was split among the hosts, to see how much of it falls to those with no data.",
            "Those examined account for nearly all of it.",
            "Quote R0 as resting on that host.",
            "R0 rests on a host that nobody examined",
            [],
        )
    if held := summary.get("held_out"):
        yield check(
            "held_out",
            "Would it have predicted the later surveys?",
            f"The fit was not shown the last {counted(held['rows'], 'row')}, and had to predict them.",
            f"{held['covered']} of {held['rows']} fell in their predicted ranges.",
            "Look for treatment or other changes that the model was not told of.",
            "it did not predict the later surveys",
            [f"Their log predictive score is {figure(held['log_score'])}."],
        )


def _learning(results: Results) -> Iterator[Check]:
    summary = results.summary
    if not (findings := summary.get("findings")):
        return
    figures, doubt, remedy = summary.get("checks", {}), "", ""
    not_learnt = about_fits.r0_fixed, about_fits.r0_not_learnt
    found = texts(x for x in results.findings if x.is_a(*not_learnt, about_fits.r0_moved, about_fits.r0_narrowed))
    if results.has(*not_learnt):
        doubt, remedy = (
            "R0 comes from its prior, and not from the data",
            "Do not quote R0 as a finding. It needs other data.",
        )
    elif sensitive := [each for each in results.findings if each.is_a(about_fits.r0_sensitive_to_priors)]:
        name = sensitive[0].values["prior"]
        most = "R0 itself" if name == results.problem.sampled_r0 else results.in_words(name)
        found.append(f"It also leans on the priors, and most on that of {most}.")
        doubt, remedy = (
            f"R0 leans on what was assumed of {most}",
            "Fit again with another plausible prior for it, and report both results.",
        )
    learnt = {
        name: x for name, x in figures.get("learnt", {}).items() if name not in ("R0", results.problem.sampled_r0)
    }
    if known := [results.in_words(name) for name, is_so in learnt.items() if is_so]:
        found.append(f"The data say something of {listed(known, 4)}.")
    if unknown := [results.in_words(name) for name, is_so in learnt.items() if not is_so]:
        found.append(
            f"The data say little of {listed(unknown, 4)}, so quote no estimate of "
            f"{'those' if len(unknown) > 1 else 'that'}."
        )
    yield Check(
        "Does the answer come from the data?",
        "Each value's range after the fit was compared with its range before it.",
        " ".join(found or findings),
        remedy,
        doubt,
        [Bullets(findings)],
    )
