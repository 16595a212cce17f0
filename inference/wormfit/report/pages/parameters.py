"""A run's parameters: their priors and posteriors, those that were fixed, and what other priors would do."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from wormfit.bayes.checks import assumptions
from wormfit.report.figures import parameter_figures
from wormfit.report.pages import plain
from wormfit.report.pages.page import Block, Table
from wormfit.report.results import Results
from wormfit.spec.expressions import algebra
from wormfit.wording import estimate, figure


def _name_of(results: Results, key: str) -> str:
    """Without its site."""
    problem = results.problem
    names = (*problem.varied, *problem.own_priors, *problem.priors)
    return max((name for name in names if key == name or key.startswith(f"{name}[")), key=len)


def _prior_of(results: Results, name: str) -> str:
    problem = results.problem
    if name not in problem.priors:
        return "from its formula" if name in problem.own_priors else f"solved from {problem.sampled_r0}"
    low, high = problem.priors[name].quantile(np.array([0.025, 0.975]))
    return f"{figure(low)} to {figure(high)}: {problem.priors[name]}"


def _fixed(results: Results) -> dict[str, float]:
    """Without those that every round has its own value of, and those that only mark a site."""
    problem, model = results.problem, results.problem.model
    rounds = {(each.event, each.own) for own in problem.real_rounds for each in own}
    overridden = {name for _, own in rounds for name, _ in own} - algebra.names_in(flow.rate for flow in model.flows)
    overridden -= {name for event, own in rounds for name in model.parameters_of([event]) if name not in dict(own)}
    hidden = overridden | {series.selector for series in model.inputs.values()}
    return {name: value for name, value in problem.fixed.items() if name not in hidden}


def frame(results: Results) -> pd.DataFrame:
    """parameters.csv. `narrowing` is how much narrower the data made a value than its prior."""
    problem, summary, rows = results.problem, results.summary, []
    narrowing, sites = summary.get("checks", {}).get("narrowing", {}), problem.sites
    estimates = dict(summary["parameters"])
    if (form := problem.sampled_r0) in problem.priors and form in summary:
        estimates = {form if len(sites) == 1 else f"{form}[{x}]": summary[form][x] for x in sites} | estimates
    for key, value in (estimates | {name: {"median": x} for name, x in _fixed(results).items()}).items():
        name = _name_of(results, key) if key in estimates else key
        source = problem.model.parameters[name].source if name in problem.model.parameters else ""
        about = {"parameter": key, "meaning": results.meaning(name), "unit": results.unit(name), "source": source}
        ends = {end: value.get(end) for end in ("median", "low", "high")}
        prior, narrowed = _prior_of(results, name) if key in estimates else "fixed", narrowing.get(key)
        rows.append(about | {"prior": prior, **ends, "narrowing": None if narrowed is None else max(narrowed, 0.0)})
    table = pd.DataFrame(
        rows, columns=["parameter", "meaning", "unit", "prior", "source", "median", "low", "high", "narrowing"]
    )
    return table.assign(note=results.doubt)


def table(results: Results) -> Table:
    rows = [
        [
            x["parameter"],
            x["meaning"],
            x["unit"],
            f"{x['median']:.6g}" if x["prior"] == "fixed" else estimate(x),
            "" if pd.isna(x["narrowing"]) else f"{x['narrowing']:.0%}",
            x["prior"],
            x["source"],
        ]
        for x in frame(results).to_dict("records")
    ]
    headings = ["Parameter", "Meaning", "Unit", results.stage.capitalize(), "Narrowed by the data", "Prior", "Source"]
    return Table(headings, rows, "Medians and 95% intervals. A fixed value is an assumption.", "parameters.csv")


def section(results: Results) -> Iterator[Block]:
    problem, summary = results.problem, results.summary
    yield "A prior is a value's plausible range before the data. The posterior is its range after them."
    yield parameter_figures.draw_priors(results)
    yield table(results)
    if derived := [[name, estimate(x)] for name, x in summary.get("derived", {}).items() if x["low"] != x["high"]]:
        yield Table(["Derived", results.stage.capitalize()], derived, "", "summary.json")
    if known := problem.given_names:
        rows = [[site, *(f"{problem.known[x][at]:.6g}" for x in known)] for at, site in enumerate(problem.sites)]
        yield Table(["Site", *known], rows, "Given for each site.", "inputs/site-values.csv")
    if results.stage == "posterior" and summary["converged"] and not problem.no_r0:
        yield from _other_assumptions(results)


def _other_assumptions(results: Results) -> Iterator[Block]:
    problem, form = results.problem, results.last_form
    site = int(np.argmax(np.median(results.draws[form], axis=0)))
    place = plain.at(results, problem.sites[site]) + (", where it is highest" if len(problem.sites) > 1 else "")
    rows = [
        [results.in_words(name), *(estimate(x) if x else "needs a new fit" for x in own.values())]
        for name, own in assumptions.of_prior_widths(problem, results.draws, form, site).items()
    ]
    caption = (
        f"{results.form_label(form)}{place}, had each prior been narrower or wider. As fitted it is "
        f"{estimate(results.summary[form][problem.sites[site]])}. These come from reweighting the draws."
    )
    yield Table(["Prior", "A fifth narrower", "A quarter wider"], rows, caption)
    if moved := results.summary.get("fixed_values", {}).get("elasticities", {}).get(problem.sites[site]):
        rows = [
            [results.in_words(name), f"{10 * moved[name]:+z.0f}%"]
            for name in sorted(moved, key=lambda x: -abs(moved[x]))
        ]
        caption = f"Roughly how the fitted R0{place} would move, were a fixed value 10% higher and the fit repeated."
        yield Table(["Fixed value", "Change in R0"], rows, caption)
