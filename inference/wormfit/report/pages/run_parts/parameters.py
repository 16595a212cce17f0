"""The section of a run's report on parameters, and the file parameters.csv.

The section shows priors, posteriors and fixed values, and how R0 would change under other assumptions.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from wormfit.bayes.checks import assumptions
from wormfit.report.figures import parameter_figures
from wormfit.report.intervals import r0_intervals
from wormfit.report.pages.page import Block, TableBlock
from wormfit.report.pages.run_parts import phrases
from wormfit.report.results import Results
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.strata.levels import parse_entry
from wormfit.wording import estimate, figure, month_in_words, with_unit

_COLUMNS = ["parameter", "meaning", "unit", "prior", "source", "median", "low", "high", "narrowing"]
_LENGTHS = {"years": 1, "months": 12, "days": 365.25}  # the number of each in a year
_FIXED = "fixed"  # stands in the column `prior` for a parameter that was not estimated


def _parameter_name(results: Results, key: str) -> str:
    """Return the parameter that a key of the summary is for, such as "beta" for "beta[Kirare]"."""
    problem = results.problem
    names = (*problem.space.varied, *problem.space.quantity_priors, *problem.space.priors)
    return max((name for name in names if key == name or key.startswith(f"{name}[")), key=len)


def _describe_prior(results: Results, name: str) -> str:
    """Return a parameter's prior with its central 95%, or say how the parameter is derived if it has no prior."""
    problem = results.problem
    if name not in problem.space.priors:
        return (
            "from its formula" if name in problem.space.quantity_priors else f"solved from {problem.space.sampled_r0}"
        )
    low, high = problem.space.priors[name].quantile(np.array([0.025, 0.975]))
    return f"{figure(low)} to {figure(high)}: {problem.space.priors[name]}"


def _fixed_values(results: Results) -> dict[str, float]:
    """Return the fixed parameters that matter to the fit.

    A parameter is left out if every round overrides it and no flow uses it, or if it only selects a site's inputs.
    """
    problem, model = results.problem, results.problem.model
    set_by_rounds: set[str] = set()
    in_use = set(algebra.names_in(flow.rate for flow in model.flows))
    rounds = {
        (one_round.event, one_round.overrides) for site_rounds in problem.real_rounds for one_round in site_rounds
    }
    for event, settings in rounds:
        names = {name for name, _ in settings}
        set_by_rounds |= names
        in_use |= set(model.parameters_of([event])) - names
    overridden = set_by_rounds - in_use
    hidden = overridden | {series.selector for series in model.inputs.values()}
    return {name: value for name, value in problem.space.fixed.items() if name not in hidden}


def parameters_frame(results: Results) -> pd.DataFrame:
    """Return parameters.csv, with a row for each estimated and each fixed parameter.

    `narrowing` is the share by which the posterior is narrower than the prior.
    """
    problem, summary = results.problem, results.summary
    estimates, form = dict(summary["parameters"]), problem.space.sampled_r0
    if form in problem.space.priors and form in summary:
        keys = {site: form if len(problem.design.sites) == 1 else f"{form}[{site}]" for site in problem.design.sites}
        estimates = {key: r0_intervals(results, form)[site] for site, key in keys.items()} | estimates
    fixed = {name: {"median": value} for name, value in _fixed_values(results).items()}
    narrowing = summary.get("checks", {}).get("narrowing", {})
    rows = []
    for key, interval in {**estimates, **fixed}.items():
        name = _parameter_name(results, key) if key in estimates else key
        narrowed = narrowing.get(key)
        rows.append(
            {
                "parameter": key,
                "meaning": results.meaning(name),
                "unit": results.unit(name),
                "prior": _describe_prior(results, name) if key in estimates else _FIXED,
                "source": problem.model.parameters[name].source if name in problem.model.parameters else "",
                **{end: interval.get(end) for end in ("median", "low", "high")},
                "narrowing": None if narrowed is None else max(narrowed, 0.0),
            }
        )
    return pd.DataFrame(rows, columns=_COLUMNS).assign(note=results.doubt)


def familiar_value(results: Results, name: str, value: float) -> str:
    """Write a parameter's value as people know it. A rate of leaving a compartment becomes the mean time in it."""
    model, clock = results.problem.model, results.problem.clock
    unit = model.parameters[name].unit
    steps = (x for flow in model.flows for x in algebra.walk(flow.rate) if algebra.operation(x) == "step")
    if unit == model.time_unit and clock.origin and any({"t", name} <= algebra.names(x) for x in steps):
        return month_in_words(clock.in_words(value))
    hazards = (algebra.per_capita(flow.written, parse_entry(flow.source)[0]) for flow in model.flows if flow.source)
    if not (value > 0 and unit == f"1/{model.time_unit}" and any(name in _terms(x) for x in hazards)):
        return with_unit(value, unit)
    years = 1 / value / model.year
    count, length = next(
        ((years * x, length) for length, x in _LENGTHS.items() if years * x >= 2), (years * 8766, "hours")
    )
    return f"a mean time of {count:.2g} {length}" if count < 100 else f"a mean time of {count:,.0f} {length}"


def _terms(node: Node | None) -> list[Node | None]:
    """Split a sum into its terms."""
    return [*_terms(node[1]), *_terms(node[2])] if isinstance(node, tuple) and node[0] == "+" else [node]


def _in_familiar_terms(results: Results, name: str, value: float) -> str:
    """Return a `familiar_value` that says more than the number and its unit do, or else ""."""
    model = results.problem.model
    if name not in model.parameters or pd.isna(value):
        return ""
    text = familiar_value(results, name, value)
    return "" if text == with_unit(value, model.parameters[name].unit) else text


def parameters_table(results: Results) -> TableBlock:
    """Return the contents of parameters.csv as a table for the report."""
    rows = [
        [
            row["parameter"],
            row["meaning"],
            row["unit"],
            f"{row['median']:.6g}" if row["prior"] == _FIXED else estimate(row),
            _in_familiar_terms(results, row["parameter"], row["median"]),
            "" if pd.isna(row["narrowing"]) else f"{row['narrowing']:.0%}",
            row["prior"],
            row["source"],
        ]
        for row in parameters_frame(results).to_dict("records")
    ]
    headings = ["Parameter", "Meaning", "Unit", results.stage.capitalize(), "That is"]
    headings += ["Narrowed by the data", "Prior", "Source"]
    return TableBlock(headings, rows, "Medians and 95% intervals. A fixed value is an assumption.", "parameters.csv")


def parameters_section(results: Results) -> Iterator[Block]:
    """Yield the section's blocks."""
    problem, summary = results.problem, results.summary
    yield "A prior is the range that was assumed for a value before the fit. The posterior is its range afterwards."
    yield parameter_figures.draw_priors(results)
    yield parameters_table(results)
    derived = [
        [name, estimate(interval)]
        for name, interval in summary.get("derived", {}).items()
        if interval["low"] != interval["high"]
    ]
    if derived:
        yield TableBlock(["Derived", results.stage.capitalize()], derived, "", "summary.json")
    if known := problem.space.known_columns:
        rows = [
            [site, *(f"{problem.space.known[name][index]:.6g}" for name in known)]
            for index, site in enumerate(problem.design.sites)
        ]
        yield TableBlock(["Site", *known], rows, "Given for each site.", "inputs/site-values.csv")
    if results.stage == "posterior" and summary["converged"] and not problem.space.no_r0:
        yield from _other_assumptions(results)


def _other_assumptions(results: Results) -> Iterator[Block]:
    """Yield tables of how the highest site's R0 would change under other priors, and with other fixed values."""
    problem, form = results.problem, results.last_form
    site = int(np.argmax(np.median(results.draws[form], axis=0)))
    place = phrases.at_site_phrase(results, problem.design.sites[site]) + (
        " (the site with the highest R0)" if len(problem.design.sites) > 1 else ""
    )
    rows = [
        [
            results.in_words(name),
            *(estimate(interval) if interval else "needs a new fit" for interval in by_width.values()),
        ]
        for name, by_width in assumptions.r0_under_prior_widths(problem, results.draws, form, site).items()
    ]
    caption = (
        f"{results.form_label(form)}{place}, had each prior been narrower or wider. As fitted it is "
        f"{estimate(r0_intervals(results, form)[problem.design.sites[site]])}. These come from reweighting the draws."
    )
    yield TableBlock(["Prior", "A fifth narrower", "A quarter wider"], rows, caption)
    if elasticities := results.summary.get("fixed_values", {}).get("elasticities", {}).get(problem.design.sites[site]):
        rows = [
            [results.in_words(name), f"{10 * elasticities[name]:+z.0f}%"]
            for name in sorted(elasticities, key=lambda name: -abs(elasticities[name]))
        ]
        caption = f"If one fixed value were 10% higher, a new fit would change R0 by about this much{place}."
        yield TableBlock(["Fixed value", "Change in R0"], rows, caption)
