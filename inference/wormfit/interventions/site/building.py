"""A `SitePosterior` for a model at its listed values, or one for each site of a fit.

A place is what the survey's `site` column names. It is usually one site of the fit, but a formula such as `R0 ~ breed`
splits it into a site for each breed. A place may have been sampled in several villages.
"""

from collections import Counter
from collections.abc import Callable

import numpy as np

from wormfit.bayes.model.draws import parameters_at_site, step_functions_at_site, with_known_values
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.dynamics import evaluate
from wormfit.interventions.site.site_posterior import ParameterDraws, SitePosterior
from wormfit.interventions.site.today import AsOf, study_as_of
from wormfit.spec.expressions import algebra
from wormfit.spec.model import Model


def site_of_model(model: Model, as_of: AsOf | None = None) -> SitePosterior:
    """Return a model as one unnamed site with one draw. By default it looks ahead from t = 0."""
    return SitePosterior(model, {}, model.clock, rounds=model.timed_rounds).looking_ahead_from(as_of or AsOf())


def sites_of_fit(problem: Problem, draws: Draws, samples: int, as_of: AsOf | None = None) -> list[SitePosterior]:
    """Return each site of a fit, with `samples` evenly spaced draws. By default `as_of` is the study's."""
    return list(map(site_builder(problem, draws, samples, as_of), problem.design.sites))


def site_builder(problem: Problem, draws: Draws, samples: int, as_of: AsOf | None) -> Callable[[str], SitePosterior]:
    """Return a function that builds one of the `sites_of_fit`, given its name."""
    model, study = problem.model, problem.study
    thinned = with_known_values(problem, evaluate.subset(draws, evaluate.evenly(evaluate.count(draws), samples)))
    as_of = as_of or study_as_of(study, problem.observations.rows_as_given)
    parts_of_place: dict[str, list[str]] = {}
    for name in problem.design.sites:
        parts_of_place.setdefault(problem.place_of(name), []).append(name)
    # The site values that can set the number of hosts. `sizes.py` refuses one that several sites would share.
    names_of_size = {"size", *algebra.names_in(model.populations[host].size or 1.0 for host in model.hosts)}

    def build(name: str) -> SitePosterior:
        index = problem.design.sites.index(name)
        site_values, parts = study.site_values.get(name, {}), parts_of_place[problem.place_of(name)]
        # If the model has a parameter called `size`, the site value sets that instead. Any number is a float.
        size = None if "size" in model.parameters else site_values.get("size")
        measures = [problem.design.measures[row] for row in np.flatnonzero(problem.design.site_of_row == index)]
        site = SitePosterior(
            model=model,
            points=parameters_at_site(problem, thinned, index),
            changing=step_functions_at_site(problem, thinned, index),
            clock=problem.clock,
            name=name,
            regime=problem.regime,
            r0_time=problem.design.last_time(index) if problem.regime.frozen is None else problem.regime.frozen,
            rounds=problem.design.rounds[index],
            has_history=bool(study.history_at(name)),
            test=_diagnostic_test(problem, thinned, index),
            villages=study.villages.get(problem.place_of(name)) or _count_villages(problem, index),
            size=size if isinstance(size, float) else None,
            shares_size_with=tuple(parts) if len(parts) > 1 and names_of_size & site_values.keys() else (),
            has_counted_rows=any(measure.is_flow or measure.form == "amount" for measure in measures),
        )
        return site.looking_ahead_from(as_of)

    return build


def _rows_of_shares(problem: Problem, site: int) -> list[int]:
    """Return the indices of a site's rows that measure a share, such as a prevalence."""
    return [
        int(row) for row in np.flatnonzero(problem.design.site_of_row == site) if problem.design.measures[row].is_share
    ]


def _count_villages(problem: Problem, site: int) -> int | None:
    """Infer a site's number of villages: the most rows with the same measure, ages and dates, if that is over 1."""
    rows = _rows_of_shares(problem, site)
    alike = Counter(
        (problem.observations.rows[row].quantity_key, problem.design.bands[row], *problem.design.spans[row])
        for row in rows
    )
    most = max(alike.values(), default=0)
    return most if most > 1 else None


def _diagnostic_test(problem: Problem, draws: Draws, site: int) -> ParameterDraws:
    """Return the sensitivity, specificity and clustering of a site's last survey of a share, or else the study's."""
    rows = _rows_of_shares(problem, site)
    last_row = problem.observations.rows[rows[np.argmax(problem.design.spans[rows, 1])]] if rows else None
    fixed_values = {
        name: parameter.value for name, parameter in problem.study.observation.items()
    } | problem.space.fixed
    test = {}
    for quantity in ("sensitivity", "specificity", "clustering"):
        source = getattr(last_row, quantity, None)  # the row may give a number, or the name of a parameter
        if source is None and (
            quantity in problem.study.observation or quantity in problem.space.observation_parameters
        ):
            source = quantity
        if source is None:
            continue
        if source in draws:
            test[quantity] = draws[source][:, site] if draws[source].ndim > 1 else draws[source]
        else:
            value = fixed_values[source] if isinstance(source, str) else source
            test[quantity] = np.full(evaluate.count(draws), value)
        if change := problem.space.change_by_parameter.get(source):
            at_end = change.of_rows(draws, np.array([site]), np.array([problem.design.last_span(site)]))
            test[quantity] = change.link.shift(test[quantity], at_end[:, 0])
    return test
