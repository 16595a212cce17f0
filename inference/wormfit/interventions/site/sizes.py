"""The number of hosts at a site. A site's `size` rescales its model once, for costs, totals and stochastic runs."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from wormfit.dynamics.system import system_of
from wormfit.errors import InputError, bad
from wormfit.interventions.site.site_posterior import SitePosterior
from wormfit.spec.events import aims
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node, make
from wormfit.spec.measures import Measure, prevalence_of
from wormfit.spec.model import Model
from wormfit.spec.model_file import with_changes
from wormfit.spec.strata.levels import Levels
from wormfit.wording import figure, listed

_SAME_SIZE = 0.01  # the relative difference within which two sizes agree


def hosts_in_model_units(model: Model, population: str, *aimed_at: Levels | None) -> Node:
    """Return an expression for the hosts that are in all these selections of levels, in their compartments' units."""
    hosts = model.populations[population]
    selections = [aims.levels_covered(model, levels) for levels in aimed_at]
    if hosts.is_burden and not hosts.means:
        return 1.0

    def is_selected(levels: Levels) -> bool:
        return all(label in selection.get(stratum, (label,)) for stratum, label in levels for selection in selections)

    groups = zip(hosts.hosts, hosts.levels, strict=True)
    return algebra.total(number for number, levels in groups if is_selected(levels))


def individuals_per_unit(model: Model, population: str) -> Node | None:
    """Return how many individuals one unit of `hosts_in_model_units` is, or None if that is not known."""
    hosts = model.populations[population]
    return hosts.size if hosts.is_burden or model.is_in_shares(population) else 1.0


def number_of_hosts(model: Model, population: str, *aimed_at: Levels | None) -> Node:
    """Return an expression for the individuals in all these selections. Raise InputError if there is no size."""
    unit = individuals_per_unit(model, population)
    if unit is None:
        remedy = f"Give populations.{population} its `size`, or give `site_values` a column `size`."
        raise bad(model.name, f"this needs the number of {population}, which is not known.", remedy)
    return make("*", unit, hosts_in_model_units(model, population, *aimed_at))


def infected_hosts(model: Model, population: str, as_number: bool) -> Measure:
    """Return a measure of the infected hosts, in the units of their compartments or else as a number."""
    hosts = number_of_hosts(model, population) if as_number else hosts_in_model_units(model, population)
    node = make("*", prevalence_of(model, population).node, hosts)
    return Measure("infected hosts", "amount", (population,), node)


def units_differ_by_village(site: SitePosterior) -> bool:
    """Return whether one unit of a compartment may stand for more hosts in one of an area's villages than another."""
    return site.is_area and bool(site.rescaled)


def treated_hosts(model: Model, events: tuple[str, ...]) -> tuple[str, ...]:
    """Return the populations of hosts that the events act on, or all of them if the events act on none."""
    moves = (move for event in events for move in model.events[event])
    populations = dict.fromkeys(model.population_of[str(move.source or move.target)] for move in moves)
    return tuple(name for name in populations if name in model.hosts) or model.hosts


def with_site_size(site: SitePosterior) -> SitePosterior:
    """Rescale a site's model, so that its hosts number the site's `size` at `as_of`.

    The equations stay as they were fitted. Only the number of individuals that one unit of a compartment stands for
    changes, and it changes in proportion in every population that is counted.
    """
    if site.shares_size_with:
        fault = f"its one size would be given to each of its parts, {listed(site.shares_size_with, 4)}."
        remedy = (
            "Give each part a site name of its own in the survey, and a row with its own size in `site_values`. To "
            "keep the parts grouped in a formula, put the old name in another column, as in (1 | herd)."
        )
        raise _bad_size(site, fault, remedy)
    if site.size is None or not site.model.hosts:
        return site
    if not site.size > 0:
        raise _bad_size(site, f"got a size of {site.size:g}.", "Give a number above 0.")
    host = _population_with_size(site)
    unscaled, factor = _add_size_factor(site, host)
    hosts_as_fitted = _count_hosts_now(unscaled, host)
    if site.has_counted_rows and abs(np.nanmedian(hosts_as_fitted) / site.size - 1) > _SAME_SIZE:
        fault = (
            f"its size is {site.size:,.0f}, but its counts were fitted as if there were "
            f"{figure(float(np.nanmedian(hosts_as_fitted)))} {host}."
        )
        remedy = "Make the number of hosts a parameter of the model, and head the column with that parameter's name."
        raise _bad_size(site, fault, remedy)
    return unscaled.with_points({**site.points, factor: site.size / hosts_as_fitted})


def _bad_size(site: SitePosterior, fault: str, remedy: str) -> InputError:
    return bad(f"site_values, at {site.name}", fault, remedy)


def _population_with_size(site: SitePosterior) -> str:
    """Return the population whose number the site's `size` is. Raise InputError if it could be any of several."""
    candidates = treated_hosts(site.model, site.model.treatments)
    if len(candidates) > 1:
        remedy = "Make each population's size a parameter of the model, and give each parameter a column of its own."
        raise _bad_size(site, f"`size` could be the number of {' or of '.join(candidates)}.", remedy)
    return candidates[0]


def _add_size_factor(site: SitePosterior, host: str) -> tuple[SitePosterior, str]:
    """Return the site with a new parameter, equal to 1, that multiplies its populations' sizes; and that one's name."""
    model, factor = site.model, "site_size_factor"
    while factor in (*model.parameters, *model.derived, *model.shown, *model.inputs):
        factor += "_"
    tables = model.document["populations"]
    if individuals_per_unit(model, host) is None:
        counted, scaled = [], [host]
    else:
        living = (name for name, population in model.populations.items() if population.role != "other")
        counted = [name for name in living if not model.is_in_shares(name)]
        scaled = [*counted, *(name for name in tables if model.populations[name].size is not None)]
    changes = {
        "parameters": {factor: {"value": 1.0}},
        "populations": {name: {"size": f"({tables[name].get('size', 1)}) * {factor}"} for name in scaled},
    }
    with_factor = replace(
        site,
        model=with_changes(model, changes, model.name),
        points={**site.points, factor: np.ones(site.draw_count)},
        size=None,
        rescaled={compartment: factor for name in counted for compartment in model.populations[name].compartments},
    )
    return with_factor, factor


def _count_hosts_now(site: SitePosterior, population: str) -> Float[np.ndarray, " draws"]:
    """Return the number of hosts at `as_of` in each draw. A draw that fails to solve takes the others' median."""
    hosts = number_of_hosts(site.model, population)
    values = site.model.values | dict(site.points)
    if not algebra.names(hosts) <= values.keys():  # the number depends on the state
        network = system_of(site.model, site.points).network
        amounts = np.add.reduceat(site.state_at(site.now), network.first, axis=1)
        values |= dict(zip(network.compartments, amounts.T, strict=True))
    numbers = np.broadcast_to(algebra.evaluate(hosts, values), site.draw_count)
    is_known = np.isfinite(numbers) & (numbers > 0)
    return np.where(is_known, numbers, np.median(numbers[is_known]) if is_known.any() else 1.0)
