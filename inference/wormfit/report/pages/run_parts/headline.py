"""Whether a run's fit can be trusted, and its headline numbers.

The terminal prints both. The report opens with them only if the fit must not be used.
"""

from collections.abc import Iterator

from wormfit.bayes.sampling.diagnostics import MAX_R_HAT, MIN_ESS
from wormfit.dynamics import cautions
from wormfit.findings import about_sampling
from wormfit.interventions.further_rounds.phrases import describe_watched
from wormfit.report.intervals import r0_intervals
from wormfit.report.pages.page import Tile
from wormfit.report.pages.run_parts import phrases
from wormfit.report.results import Results
from wormfit.types import Interval, SiteR0
from wormfit.wording import capitalise_first, chance, comma_list, figure, span


def run_verdict(results: Results) -> str:
    """Say whether the fit converged, and whether its warnings must be read first."""
    if results.stage == "prior":
        return "Prior only: no data were fitted. These numbers are what the priors imply, and are not findings."
    if not results.summary["converged"]:
        return "Not converged: do not use these numbers."
    return " ".join(["The fit converged.", *reasons_for_care(results)])


def reasons_for_care(results: Results) -> list[str]:
    """Return what must be read together with a converged run's main answer."""
    reasons = {
        "Some of the data are provisional.": bool(results.problem.observations.provisional_sites),
        "Some answers could not be computed reliably, so read the warnings first.": results.summary.get("untrusted"),
        "The model does not reproduce all of the data, so read the warnings first.": _misses_data(results),
    }
    return [text for text, applies in reasons.items() if applies]


def verdict_strength(results: Results) -> str:
    """Return the style of the verdict's banner: "" for no doubt, "careful" or "untrusted"."""
    if results.stage == "prior" or not results.summary["converged"]:
        return "untrusted"
    return "careful" if results.doubt or _misses_data(results) or results.summary.get("untrusted") else ""


def suggest_next_step(results: Results) -> str:
    """Suggest a command to try if the fit must not be used, or else return "". FOLDER stands for the run's folder."""
    summary = results.summary
    if results.stage == "prior":
        return "To fit the data, give the same command without asking for the priors only."
    if summary["converged"]:
        return ""
    diagnostics, has_peaks = summary["diagnostics"], results.has(about_sampling.separate_peaks)
    is_short = (
        min(diagnostics["min_ess_bulk"], diagnostics["min_ess_tail"]) < MIN_ESS
        or (diagnostics["max_r_hat"] or 2) > MAX_R_HAT
    )
    if is_short and not has_peaks:
        draws = max(4000, 2 * summary["sampler"]["draws"])
        return f"Try longer chains: `wormfit run FOLDER --out NEW --draws {draws} --tune 1000`."
    return "Look for what the priors should not allow: `wormfit run FOLDER --out NEW --prior-only`."


def _misses_data(results: Results) -> bool:
    """Return whether the model fails to reproduce the fitted rows, or to predict the held-out ones."""
    problems = results.summary.get("checks", {}).get("problems", {})
    return bool(problems.get("fit") or problems.get("held_out"))


def headline_numbers(results: Results, most: int) -> list[Tile]:
    """Return the headline numbers, with the most urgent first. Each kind of number is given for up to `most` sites."""
    summary, tiles = results.summary, list(_status_tiles(results, most))
    prefix = "Prior " if results.stage == "prior" else ""
    if results.problem.space.no_r0:
        parameters = [] if "resistance" in summary else list(summary["parameters"].items())[: 2 * most]
        return tiles + [_interval_tile(prefix + name, interval) for name, interval in parameters]
    for form, site, place in _r0_to_show(results, most):
        label = comma_list(prefix + results.form_label(form), place)
        tiles.append(_interval_tile(label, r0_intervals(results, form)[site], _r0_remark(results, form, site)))
    thresholds = {"R0 needed to persist": results.to_persist, "R0 under the rounds": summary.get("R0_controlled", {})}
    for label, sites in thresholds.items():
        for site, interval in list(sites.items())[:most]:
            tiles.append(_interval_tile(comma_list(prefix + label, results.place(site)), interval))
    if held_out := summary.get("held_out"):
        detail = f"of {held_out['rows']}; log score {figure(held_out['log_score'])}"
        tiles.append(Tile("Held-out rows within their 95% intervals", str(held_out["covered"]), detail))
    if new_site := summary.get("R0_new_site"):
        tiles.append(_interval_tile("R0, a new site", new_site))
    return tiles


def _interval_tile(label: str, interval: Interval, remark: str = "") -> Tile:
    return Tile(label, figure(interval["median"]), f"95% interval {span(interval)}{remark}")


def _status_tiles(results: Results, most: int) -> Iterator[Tile]:
    """Yield the numbers that come before R0: drug resistance, absence of infection, and the present level."""
    summary = results.summary
    for site, test in list(summary.get("resistance", {}).items())[:most]:
        yield Tile(
            comma_list("Reduction test", results.place(site)), test["verdict"], phrases.describe_reduction_test(test)
        )
    for site in results.sites_without_positives[:most]:
        label = comma_list("Chance that infection is absent", results.place(site))
        yield Tile(label, chance_free(summary["R0"][site]), "no host was positive")
    for site, present in list(results.present.items())[:most]:
        median, ends = phrases.format_level(present)
        subject = capitalise_first(describe_watched(present))
        when = f"in the year to {present['when']}" if present.get("is_mean") else f"at {present['when']}"
        yield Tile(comma_list(f"{subject} {when}", results.place(site)), median, f"95% interval {ends}")


def _r0_to_show(results: Results, most: int) -> list[tuple[str, str, str]]:
    """Return the form, site and site's label of each R0 to show. Of many sites, only the extremes are shown."""
    problem = results.problem
    if len(problem.design.sites) <= most:
        return [(form, site, results.place(site)) for site in problem.design.sites for form in results.forms]
    medians = {site: results.summary["R0"][site]["median"] or 0.0 for site in problem.design.sites}
    extremes = {
        "lowest": min(medians, key=lambda site: medians[site]),
        "highest": max(medians, key=lambda site: medians[site]),
    }
    return [
        ("R0", site, f"{end} of {len(medians)} sites ({problem.observations.site_label(site)})")
        for end, site in extremes.items()
    ]


def _r0_remark(results: Results, form: str, site: str) -> str:
    """Return what follows an R0's interval, such as its chance of being above 1 if the fit does not assume that."""
    problem, summary = results.problem, results.summary
    if cautions.swinging_inputs(problem.model):
        return "; of one instant, and no threshold"
    is_assumed_above_1 = problem.regime.assumes_persistence and (problem.regime.is_settled or form != "R0_final")
    if form in summary["probability_above_1"] and not is_assumed_above_1:
        error = summary.get("probability_above_1_error", {}).get(form, {}).get(site)
        return f"; chance above 1: {chance(summary['probability_above_1'][form][site], error)}"
    if form == "R0" and "probability_free" in summary["R0"][site]:
        return f" if infection is present; chance that it is absent: {chance_free(summary['R0'][site])}"
    return ""


def chance_free(r0: SiteR0) -> str:
    """Return the chance that a site is free of infection as text, or "" if the run gives it no such chance."""
    return chance(r0["probability_free"], r0.get("probability_free_error")) if "probability_free" in r0 else ""
