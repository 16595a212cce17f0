"""R0 and prevalence at sites that were not surveyed, from their covariates and known values."""

from dataclasses import replace
from typing import Any

import numpy as np

from wormfit.bayes.model import draws as drawing
from wormfit.bayes.model.design import Site
from wormfit.bayes.model.draws import Draws
from wormfit.bayes.model.effects import Effect, level_of
from wormfit.bayes.model.populations import of_inputs
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.posterior import interval
from wormfit.dynamics import evaluate
from wormfit.dynamics.unsolved import count_unsolved
from wormfit.errors import bad, choose_from, quote
from wormfit.findings import about_fits
from wormfit.findings.finding import Finding
from wormfit.interventions.outlook import Outlook, followed
from wormfit.surveys.others.site_values import Sites

_AT_ONCE = 100_000  # draws times sites


def predict(
    problem: Problem, draws: Draws, table: Sites, random: np.random.Generator
) -> tuple[list[dict[str, Any]], list[Finding]]:
    """A row for each of the table's, and findings."""
    sites, findings = _checked(problem, table), list[Finding]()
    count, names = evaluate.count(draws), list(table.values)
    shared = {name: draws[name] for name in problem.priors if name not in problem.by_site}
    own = {effect.target: _at_new_sites(effect, draws, sites, random, findings) for effect in problem.effects}
    for name in problem.priors.keys() & problem.by_site:
        own[name] = problem.priors[name].quantile(random.uniform(size=(count, len(sites))))
        findings.append(about_fits.site_parameter_from_prior(name))
    watched, rows = followed(problem.model, Outlook()).watched, []
    for part in np.array_split(np.arange(len(sites)), -(-count * len(sites) // _AT_ONCE)):
        values = {names[at]: sites[at].values for at in part}
        like = tuple(replace(problem.rows[0], site=name) for name in values)
        new = replace(problem, rows=like, held=(), study=replace(problem.study, site_values=values), fitted_as=problem)
        found = drawing.completed(new, shared | {name: x[:, part] for name, x in own.items()})
        levels = evaluate.once_settled(problem.model, drawing.by_draw_and_site(new, found), (watched,))
        columns = {name: found[name] for name in ("R0", *(x.quantity for x in problem.effects)) if name in found}
        columns[watched.name.partition("[")[0]] = levels.reshape(count, -1)
        for at, name in enumerate(values):
            failed = np.isnan(levels.reshape(count, -1)[:, at])
            if unsolved := count_unsolved(failed, "", lambda _: "no settled state could be found"):
                findings.append(unsolved.at(name))
            ends = {f"{key}_{end}": x for key, column in columns.items() for end, x in interval(column[:, at]).items()}
            rows.append({"site": name, **ends})
    findings.append(about_fits.prediction_settled())
    if problem.regime.starts_settled and not problem.no_r0:
        findings.append(about_fits.prediction_assumes_infection())
    return rows, findings


def _checked(problem: Problem, table: Sites) -> list[Site]:
    if problem.sampled_r0 in problem.priors or not (problem.effects or problem.known):
        remedy = 'Fit with an effect, as in --effect "R0 ~ altitude + (1 | site)", or with --pooling partial.'
        raise bad("predict", "each site was fitted on its own terms, so the run says nothing of another.", remedy)
    sites = [
        Site({**own, "site": name, **of_inputs(problem.study, name, table.places[name])}, table.places[name])
        for name, own in table.values.items()
    ]
    factors = (x.factor.column for effect in problem.effects for x in effect.design.codings.values())
    for name in (
        *factors,
        *(x for x in next(iter(problem.study.site_values.values()), {}) if x in problem.given_names),
    ):
        if name not in sites[0].values:
            raise bad(
                table.name, f"there is no column {quote(name)}, which the fit used.", choose_from(name, table.columns)
            )
    for name in problem.study.parameters_among(table.columns).keys() - problem.known.keys():
        raise bad(table.name, f"{name} was the same at every site of the fit.", "Leave it out, with --ignore.")
    return sites


def _at_new_sites(
    effect: Effect, draws: Draws, sites: list[Site], random: np.random.Generator, findings: list[Finding]
) -> np.ndarray:
    """A level of a group that the fit saw has its own deviation. Any other draws one, which its sites share."""
    total = effect.total(draws, effect.design.matrix(sites))
    for group in effect.groups:
        is_named = all(column in sites[0].values for column in group.columns)
        levels = [level_of(group.columns, site) if is_named else site.where for site in sites]
        # A pooled run of an earlier release kept no deviations.
        fitted = zip(group.levels, draws[group.deviations].T, strict=True) if group.deviations in draws else ()
        known = {level.casefold(): values for level, values in fitted}
        if new := [level for level in dict.fromkeys(levels) if level.casefold() not in known]:
            known |= {x.casefold(): draws[group.spread] * random.normal(size=len(total)) for x in new}
            findings.append(about_fits.new_levels(effect.quantity, group.name, new if is_named else []))
        total = total + np.column_stack([known[level.casefold()] for level in levels])
    for name, coding in effect.design.codings.items():
        numbers = {} if coding.levels else {x.where: float(coding.of(x)) * coding.sd + coding.mean for x in sites}
        low, high = coding.ends
        if beyond := [
            where for where, x in numbers.items() if not low - 1e-9 * coding.sd <= x <= high + 1e-9 * coding.sd
        ]:
            findings.append(about_fits.extrapolation(beyond, name, low, high))
    return np.asarray(effect.link.inverse(total))
