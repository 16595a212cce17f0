"""A run's verdict, and its headline numbers."""

from collections.abc import Mapping
from typing import Any

from wormfit.bayes.sampling.diagnostics import MAX_R_HAT, MIN_ESS
from wormfit.dynamics import cautions
from wormfit.findings import about_sampling
from wormfit.interventions import further_rounds
from wormfit.report.pages import plain
from wormfit.report.results import Results
from wormfit.wording import chance, figure, joined, span


def verdict(results: Results) -> str:
    if results.stage == "prior":
        return "Prior only: no data were fitted. These numbers are what the priors imply, and are not findings."
    if not results.summary["converged"]:
        return "Not converged: do not use these numbers."
    text = "The fit converged" + (", on provisional data." if results.problem.provisional else ".")
    if results.summary.get("untrusted"):
        return f"{text} But some of its answers could not be computed reliably: read the warnings first."
    return f"{text} But the model misses some of the data: read the warnings first." if _misses(results) else text


def strength(results: Results) -> str:
    """Of the verdict's banner."""
    if results.stage == "prior" or not results.summary["converged"]:
        return "untrusted"
    return "careful" if results.doubt or _misses(results) or results.summary.get("untrusted") else ""


def next_step(results: Results) -> str:
    """A command to try, where the verdict has a doubt. FOLDER is the run's."""
    summary = results.summary
    if results.stage == "prior":
        return "To fit the data, give the same command without --prior-only."
    if summary["converged"]:
        return "To see how your data were read: `wormfit check FOLDER/inputs/survey.csv`." if _misses(results) else ""
    found, has_peaks = summary["diagnostics"], results.has(about_sampling.separate_peaks)
    is_short = min(found["min_ess_bulk"], found["min_ess_tail"]) < MIN_ESS or (found["max_r_hat"] or 2) > MAX_R_HAT
    if is_short and not has_peaks:
        draws = max(4000, 2 * summary["sampler"]["draws"])
        return f"Try longer chains: `wormfit run FOLDER --out NEW --draws {draws} --tune 1000`."
    return "Look for what the priors should not allow: `wormfit run FOLDER --out NEW --prior-only`."


def _misses(results: Results) -> bool:
    problems = results.summary.get("checks", {}).get("problems", {})
    return bool(problems.get("fit") or problems.get("held_out"))


def answers(results: Results, most: int) -> list[tuple[str, str, str]]:
    """The headline numbers: a label, a median and its interval."""
    problem, summary, found = results.problem, results.summary, []
    prefix = "Prior " if results.stage == "prior" else ""
    for site, test in list(summary.get("resistance", {}).items())[:most]:
        found.append((joined("Reduction test", results.place(site)), test["verdict"], plain.reduction(test)))
        median, ends = plain.fall(results, site)
        found.append((joined("Counts fell by", results.place(site)), median, f"95% interval {ends}"))
    for site in results.unseen[:most]:
        label = joined("Chance that infection is absent", results.place(site))
        found.append((label, chance_free(summary["R0"][site]), "no host was positive"))
    for site, now in list(results.present.items())[:most]:
        (median, ends), when = plain.level(now), "in the year to" if now.get("is_mean") else "at"
        label = joined(f"{plain.capitalised(further_rounds.subject(now))} {when} {now['when']}", results.place(site))
        found.append((label, median, f"95% interval {ends}"))
    if problem.no_r0:
        first = [] if "resistance" in summary else list(summary["parameters"].items())[: 2 * most]
        return found + [(prefix + name, figure(x["median"]), f"95% interval {span(x)}") for name, x in first]
    if len(problem.sites) > most:
        medians = {site: summary["R0"][site]["median"] or 0.0 for site in problem.sites}
        extremes = {
            "lowest": min(medians, key=lambda site: medians[site]),
            "highest": max(medians, key=lambda site: medians[site]),
        }
        shown = [
            ("R0", site, f"{end} of {len(medians)} sites ({problem.label(site)})") for end, site in extremes.items()
        ]
    else:
        shown = [(form, site, results.place(site)) for site in problem.sites for form in results.forms]
    is_of_one_instant = bool(cautions.swinging_inputs(problem.model))
    for form, site, place in shown:
        value, detail = summary[form][site], ""
        if is_of_one_instant:
            detail = "; of one instant, and no threshold"
        elif form in summary["probability_above_1"] and not (
            (problem.regime.starts_settled and form != "R0_final") or problem.regime.is_settled
        ):
            error = summary.get("probability_above_1_error", {}).get(form, {}).get(site)
            detail = f"; chance above 1: {chance(summary['probability_above_1'][form][site], error)}"
        elif form == "R0" and "probability_free" in value:
            detail = f" if infection is present; chance that it is free: {chance_free(value)}"
        label = joined(prefix + results.form_label(form), place)
        found.append((label, figure(value["median"]), f"95% interval {span(value)}{detail}"))
    further = {"R0 needed to persist": results.to_persist, "R0 under the rounds": summary.get("R0_controlled", {})}
    for label, sites in further.items():
        for site, value in list(sites.items())[:most]:
            found.append(
                (joined(prefix + label, results.place(site)), figure(value["median"]), f"95% interval {span(value)}")
            )
    if held := summary.get("held_out"):
        detail = f"of {held['rows']}; log score {figure(held['log_score'])}"
        found.append(("Held-out rows within their 95% intervals", str(held["covered"]), detail))
    if new := summary.get("R0_new_site"):
        found.append(("R0, a new site", figure(new["median"]), f"95% interval {span(new)}"))
    return found


def chance_free(r0: Mapping[str, Any]) -> str:
    return chance(r0["probability_free"], r0.get("probability_free_error")) if "probability_free" in r0 else ""
