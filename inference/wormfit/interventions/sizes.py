"""The number of hosts at a site. A site's `size` rescales its model once, for costs, totals and stochastic runs."""

from dataclasses import replace

import numpy as np

from wormfit.dynamics.system import system_of
from wormfit.errors import bad
from wormfit.interventions.setting import Setting
from wormfit.spec.events import aims
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node, make
from wormfit.spec.measures import Measure, prevalence_of
from wormfit.spec.model import Model
from wormfit.spec.model_file import with_changes
from wormfit.spec.strata.levels import Levels
from wormfit.wording import figure, listed

_SAME_SIZE = 0.01  # relative difference


def members(model: Model, population: str, *aimed_at: Levels | None) -> Node:
    """Return the hosts that are in all of these selections of levels, in the units of their compartments."""
    hosts, selections = model.populations[population], [aims.chosen(model, levels) for levels in aimed_at]
    if hosts.is_burden and not hosts.means:
        return 1.0

    def is_selected(levels: Levels) -> bool:
        return all(label in chosen.get(name, (label,)) for name, label in levels for chosen in selections)

    return algebra.total(
        number for number, levels in zip(hosts.hosts, hosts.levels, strict=True) if is_selected(levels)
    )


def individuals_per_unit(model: Model, population: str) -> Node | None:
    """Return how many individuals one unit of `members` is, or None if that is not known."""
    hosts = model.populations[population]
    return hosts.size if hosts.is_burden or model.is_in_shares(population) else 1.0


def hosts_of(model: Model, population: str, *aimed_at: Levels | None) -> Node:
    """Return `members` in individuals."""
    if (unit := individuals_per_unit(model, population)) is None:
        remedy = f"Give populations.{population} its `size`, or give `site_values` a column `size`."
        raise bad(model.name, f"this needs the number of {population}, which is not known.", remedy)
    return make("*", unit, members(model, population, *aimed_at))


def infected_hosts(model: Model, population: str) -> Measure:
    """Return the measure of the infected `members`."""
    node = make("*", prevalence_of(model, population).node, members(model, population))
    return Measure("infected hosts", "amount", (population,), node)


def treated_hosts(model: Model, events: tuple[str, ...]) -> tuple[str, ...]:
    """Return the populations of hosts that the events act on, or all of them if the events act on none."""
    ends = (model.population_of[str(move.source or move.target)] for event in events for move in model.events[event])
    return tuple(name for name in dict.fromkeys(ends) if name in model.hosts) or model.hosts


def with_site_size(setting: Setting) -> Setting:
    """Rescale a site's model, so that its hosts number the site's `size` at `as_of`.

    The equations stay as they were fitted. Only the number of individuals that one unit of a compartment stands for
    changes, and it changes in proportion in every population that is counted.
    """
    if setting.shares_size_with:
        problem = f"its one size would be given to each of its parts, {listed(setting.shares_size_with, 4)}."
        remedy = (
            "Give each part a site name of its own in the survey, and a row with its own size in `site_values`. To "
            "keep the parts grouped in a formula, put the old name in another column, as in (1 | herd)."
        )
        raise bad(f"site_values, at {setting.site}", problem, remedy)
    if setting.size is None or not setting.model.hosts:
        return setting
    if not setting.size > 0:
        raise bad(f"site_values, at {setting.site}", f"got a size of {setting.size:g}.", "Give a number above 0.")
    model, host, factor = setting.model, _sized_host(setting), "site_size_factor"
    while factor in (*model.parameters, *model.derived, *model.shown, *model.inputs):
        factor += "_"
    unit, tables = individuals_per_unit(model, host), model.document["populations"]
    counted = [name for name, x in model.populations.items() if x.role != "other" and not model.is_in_shares(name)]
    scaled = [host] if unit is None else [*counted, *(x for x in tables if model.populations[x].size is not None)]
    changes = {
        "parameters": {factor: {"value": 1.0}},
        "populations": {name: {"size": f"({tables[name].get('size', 1)}) * {factor}"} for name in scaled},
    }
    rescaled = replace(
        setting,
        model=with_changes(model, changes, model.name),
        points={**setting.points, factor: np.ones(setting.count)},
        size=None,
        rescaled={x: factor for name in counted if unit is not None for x in model.populations[name].compartments},
    )
    in_model = _hosts_now(rescaled, host)
    if setting.has_counted_rows and abs(np.nanmedian(in_model) / setting.size - 1) > _SAME_SIZE:
        problem = (
            f"its size is {setting.size:,.0f}, but its counts were fitted as if there were "
            f"{figure(float(np.nanmedian(in_model)))} {host}."
        )
        remedy = "Make the number of hosts a parameter of the model, and head the column with that parameter's name."
        raise bad(f"site_values, at {setting.site}", problem, remedy)
    return replace(rescaled, points={**setting.points, factor: setting.size / in_model})


def _sized_host(setting: Setting) -> str:
    model = setting.model
    host, *others = treated_hosts(model, model.treatments)
    if others:
        problem = f"`size` could be the number of {' or of '.join([host, *others])}."
        remedy = "Make each population's size a parameter of the model, and give each parameter a column of its own."
        raise bad(f"site_values, at {setting.site}", problem, remedy)
    return host


def _hosts_now(setting: Setting, population: str) -> np.ndarray:
    """Return the number of hosts at `as_of` in each draw. A draw that fails to solve takes the others' median."""
    model, hosts = setting.model, hosts_of(setting.model, population)
    values = model.values | dict(setting.points)
    if not algebra.names(hosts) <= values.keys():
        network = system_of(model, setting.points).network
        totals = np.add.reduceat(setting.state_at(setting.now), network.first, axis=1)
        values |= dict(zip(network.compartments, totals.T, strict=True))
    numbers = np.broadcast_to(algebra.evaluate(hosts, values), setting.count)
    is_known = np.isfinite(numbers) & (numbers > 0)
    return np.where(is_known, numbers, np.median(numbers[is_known]) if is_known.any() else setting.size or 1.0)
