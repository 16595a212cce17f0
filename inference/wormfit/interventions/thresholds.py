"""The values of a parameter at which R0 = 1, and the one beyond which no endemic state is left."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize.elementwise import find_minimum, find_root

from wormfit.dynamics import evaluate
from wormfit.dynamics.bifurcation import persistence
from wormfit.dynamics.bifurcation.residuals import Balance, Cycle
from wormfit.dynamics.r0 import under_rounds
from wormfit.dynamics.verify import finer
from wormfit.errors import InputError, bad
from wormfit.findings.finding import Finding
from wormfit.interventions import admissible
from wormfit.interventions.setting import Setting
from wormfit.spec.events import round_values
from wormfit.spec.events.rounds import Round, require_possible
from wormfit.spec.model import Model
from wormfit.spec.times import require_interval

_DECADES = 8  # either side of the parameter's present value
_FINE, _FINE_SEASON = 400, 60  # evenly spaced values of the fine grid, which has twice as many by their logs
_FOLD_DRAWS, _FOLD_DRAWS_SEASON = 100, 8  # on which a fold is followed
INTERVAL = "every"  # in place of a parameter's name
Excess = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from values and their draws, a reproduction number less 1


@dataclass(frozen=True)
class Crossings:
    values: np.ndarray  # for each draw: infinite, on the side where it would lie, if there is none; NaN if it failed
    every: list[np.ndarray]  # all of each draw's, in order; `values` has the nearest to the present value
    beyond: np.ndarray  # a little past each of `values`, on the side below 1
    lowest: np.ndarray  # the least and greatest number that the search met
    highest: np.ndarray


@dataclass(frozen=True)
class Thresholds:
    invasion: Crossings
    elimination: Crossings  # the same, unless the branch folds; then it may be of fewer draws
    searched: tuple[float, float]
    r0: np.ndarray  # at the present value
    needed: np.ndarray  # whether infection can persist at the present value
    contradicted: bool  # whether heavy infection persists beyond `elimination`
    findings: tuple[Finding, ...] = ()  # where a finer model gives another answer

    @property
    def folds(self) -> bool:
        return self.elimination is not self.invasion


def thresholds(setting: Setting, name: str, between: tuple[float, float] | None) -> Thresholds:
    model, points, frozen = setting.model, setting.with_values([name]), setting.frozen
    ends, draws = between or admissible.bounds(model, name), np.arange(setting.count)

    def at(values: np.ndarray, chosen: np.ndarray) -> dict[str, np.ndarray]:
        return evaluate.subset(points, chosen.astype(int).ravel()) | {name: values.ravel()}

    def r0(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        found = (
            evaluate.reproduction_numbers(model, at(values, chosen), ["R0"], frozen)["R0"] if values.size else values
        )
        return np.where(found > -1e-9, np.clip(found, 0.0, 1e300), np.nan).reshape(values.shape)

    def margin(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        if not values.size:
            return values
        return persistence.margin(model, at(values, chosen), r0(values, chosen).ravel(), frozen).reshape(values.shape)

    coarse, fine = _grid(setting, name, ends, 0), _grid(setting, name, ends, _FINE_SEASON if model.period else _FINE)
    few = evaluate.evenly(setting.count, 1 if model.period else 4)
    is_monotone = setting.count > len(few) and not _turns(r0(*np.meshgrid(fine, few))).any()
    invasion = _crossings(lambda x, n: r0(x, n) - 1, coarse if is_monotone else fine, draws, points[name])

    present, elimination = r0(points[name], draws), invasion
    needed, checked = present > 1, draws
    trial = np.meshgrid(np.append(coarse, [x for n in few for x in invasion.every[n][:4]]), few)
    if persistence.has_fold(model, at(*trial), r0(*trial).ravel(), frozen):
        checked = evaluate.evenly(setting.count, _FOLD_DRAWS_SEASON if model.period else _FOLD_DRAWS)
        grid = coarse if model.period or setting.count > 1 else np.union1d(coarse, fine[::8])
        elimination = _crossings(lambda x, n: margin(x, n) - 1, grid, checked, points[name][checked])
        needed = margin(points[name][checked], checked) > 1

    found = np.flatnonzero(np.isfinite(elimination.values))[: len(few)]
    past = at(elimination.beyond[found], checked[found])
    contradicted = (
        len(found) and persistence.from_heavy((Cycle if model.period else Balance)(model, past, frozen)).any()
    )
    return Thresholds(invasion, elimination, (fine[0], fine[-1]), present, needed, bool(contradicted))


def of_r0_controlled(setting: Setting, name: str, between: tuple[float, float] | None) -> Thresholds:
    """Of R0_controlled. The name may be `INTERVAL`. A value of the rounds' own gives way to the one searched for."""
    model, frozen, rounds = setting.model, setting.frozen, under_rounds.lasting(setting.rounds)
    draws, own = np.arange(setting.count), [dict(each.own)[name] for each in rounds if name in dict(each.own)]
    if name in model.parameters:
        key, rounds = name, list(round_values.giving_way(rounds, [name]))
        points = setting.with_values([name]) | ({name: np.full(setting.count, own[0])} if own else {})
        grid = _possible(setting, rounds, name, between)
    elif len(rounds) > 1 or model.period:
        problem = "the interval can be searched only for one series of rounds, in a model with no season."
        raise bad(model.name, problem, "Compare intervals with `wormfit scenarios`.")
    else:
        key, every = under_rounds.EVERY, rounds[0].every or 1.0
        points = {**setting.points, key: np.full(setting.count, every)}
        for end in between or ():
            require_interval("--between", end)
        grid = np.geomspace(*(between or (every / 64, every * 16)), 11)

    def at(values: np.ndarray, chosen: np.ndarray) -> dict[str, np.ndarray]:
        return evaluate.subset(points, chosen.astype(int).ravel()) | {key: values.ravel()}

    def r0(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        return (
            under_rounds.r0_controlled(model, at(values, chosen), rounds, frozen).reshape(values.shape)
            if values.size
            else values
        )

    def margin(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        numbers = r0(values, chosen).ravel()
        return (
            under_rounds.margin(model, at(values, chosen), rounds, numbers, frozen).reshape(values.shape)
            if values.size
            else values
        )

    elimination = invasion = _crossings(lambda x, n: r0(x, n) - 1, grid, draws, points[key])
    present, checked = r0(points[key], draws), evaluate.evenly(setting.count, _FOLD_DRAWS_SEASON)
    needed, first = present > 1, evaluate.subset(setting.points, checked)
    untreated = evaluate.reproduction_numbers(model, first, ["R0"], frozen)["R0"]
    if persistence.has_fold(model, first, untreated, frozen):  # otherwise none is looked for under the rounds
        elimination = _crossings(lambda x, n: margin(x, n) - 1, grid, checked, points[key][checked])
        needed = margin(points[key][checked], checked) > 1
    found = np.flatnonzero(np.isfinite(invasion.values))[:1]
    contradicted = bool(len(found)) and under_rounds.is_contradicted(
        model, at(invasion.values[found], found), rounds, 1.0, frozen
    )

    def moved(own: Model) -> list[finer.Change]:
        return [finer.in_r0_controlled(own, at(invasion.values[found], found), rounds, 1.0, frozen)]

    findings = tuple(finer.checked(model, moved)) if len(found) else ()
    return Thresholds(invasion, elimination, (grid[0], grid[-1]), present, needed, contradicted, findings)


def _possible(setting: Setting, rounds: list[Round], name: str, between: tuple[float, float] | None) -> np.ndarray:
    """Values at which the rates are valid, and no round takes more than there is."""
    model, ends = setting.model, between or admissible.bounds(setting.model, name)
    largest = {key: float(np.max(x)) for key, x in setting.points.items() if key in model.event_parameters}
    largest |= {key: float(np.median(x)) for key, x in setting.points.items() if key in model.attendance.names}

    def is_possible(value: float) -> bool:
        try:
            for each in rounds:
                require_possible(model, each.event, largest | dict(each.own) | {name: value}, name)
        except InputError:
            return False
        return True

    grid = _grid(setting, name, ends, 0)
    if name in model.event_parameters and not between and is_possible(1.0) and not is_possible(1.0 + 1e-6):
        grid = np.linspace(0.0, 1.0, 6)
    if name in model.attendance.names:
        grid = np.linspace(max(ends[0], 0.0), min(ends[1], 0.99), 12)
    if model.attendance.names:
        grid = _with_edges(grid, lambda values: np.array(list(map(is_possible, values))))
    if not len(grid := grid[list(map(is_possible, grid))]):
        raise bad(
            name,
            f"no value from {ends[0]:g} to {ends[1]:g} gives possible rounds.",
            "Give another range with --between.",
        )
    return grid


def _turns(table: np.ndarray) -> np.ndarray:
    """At each inner value of each row: 1 for a trough, -1 for a peak, and otherwise 0."""
    rises = np.diff(table, axis=1)
    rises = np.where(np.abs(rises) > 1e-7 * np.abs(table[:, 1:]), np.sign(rises), 0.0)
    return np.where(rises[:, :-1] * rises[:, 1:] < 0, rises[:, 1:], 0.0)


def _crossings(excess: Excess, grid: np.ndarray, draws: np.ndarray, present: np.ndarray) -> Crossings:
    places, owners = np.meshgrid(grid, draws)
    table = excess(places, owners)
    # The top of a narrow peak, or the foot of a trough, may pass 1 between two values that do not.
    turns = _turns(table + 1)
    rows, columns = np.nonzero(turns)
    if len(rows):
        bracket, signs = (grid[columns], grid[columns + 1], grid[columns + 2]), turns[rows, columns]
        best = find_minimum(
            lambda x, n, sign: sign * excess(x, n), bracket, args=(draws[rows], signs), tolerances={"xrtol": 1e-6}
        )
        moved = np.isfinite(best.f_x)
        inner = rows[moved], columns[moved] + 1
        places[inner], table[inner] = best.x[moved], (signs * best.f_x)[moved]

    above = np.where(np.isnan(table), np.nan, table > 0)
    rows, cells = np.nonzero(np.abs(np.diff(above, axis=1)) == 1)
    left, right = places[rows, cells], places[rows, cells + 1]
    roots = (
        find_root(excess, (left, right), args=(draws[rows],), tolerances={"fatol": 1e-10, "xrtol": 1e-10}).x
        if len(rows)
        else left
    )
    beyond_roots = roots + 0.05 * (np.where(table[rows, cells] > 0, right, left) - roots)

    known = np.ma.masked_invalid(table)
    side = np.where(grid[np.abs(known).argmin(axis=1)] > present, np.inf, -np.inf)
    values, beyond = np.where(known.count(axis=1) < 2, np.nan, side), np.full(len(draws), np.nan)
    for row in np.unique(rows):
        own = np.flatnonzero(rows == row)
        nearest = own[np.argmin(np.abs(roots[own] - present[row]))]
        values[row], beyond[row] = roots[nearest], beyond_roots[nearest]
    every = [np.unique(roots[(rows == row) & np.isfinite(roots)]) for row in range(len(draws))]
    return Crossings(values, every, beyond, known.min(axis=1).filled(np.nan) + 1, known.max(axis=1).filled(np.nan) + 1)


def _grid(setting: Setting, name: str, ends: tuple[float, float], more: int) -> np.ndarray:
    """Values across the admissible range, close together near the present one and near a finite end.

    `more` adds that many at even steps, and twice as many by their logs.
    """
    medians = {key: float(np.median(x)) for key, x in setting.with_values([name]).items()}
    low, high = ends
    scale = abs(medians[name]) or 1.0
    sizes = scale * np.append(10.0 ** np.arange(-_DECADES, _DECADES + 1), [0.3, 0.6, 1.5, 3])
    sizes = np.concatenate([sizes, scale * np.linspace(0, 4, more + 1)[1:], scale * np.geomspace(1e-3, 1e3, 2 * more)])
    if np.isfinite(high - low):
        near_ends = np.array([1e-6, 1e-3, 0.99, 1 - 1e-4, 1 - 1e-9])
        shares = [np.linspace(0, 1, 11 + more), np.geomspace(1e-4, 0.1, more), near_ends]
        grid = low + (high - low) * np.concatenate(shares)
    else:
        grid = np.concatenate([-sizes, [0.0], sizes, [end for end in ends if np.isfinite(end)]])
    grid = np.unique(np.append(grid, medians[name]))
    grid = grid[(low <= grid) & (grid <= high) & (np.diff(grid, prepend=-np.inf) > 1e-12 * np.abs(grid))]

    def valid(values: np.ndarray) -> np.ndarray:
        trial = {key: np.full(len(values), x) for key, x in medians.items()} | {name: values}
        return admissible.has_valid_rates(setting.model, trial, setting.frozen)

    if not len(grid := _with_edges(grid, valid)):
        problem = f"no value from {low:g} to {high:g} gives rates that are 0 or more."
        raise bad(name, problem, "Give another range with --between.")
    return grid


def _with_edges(grid: np.ndarray, valid: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The valid values, and those at which they turn invalid, as a share does at 1."""
    allowed, edges = valid(grid), []
    for index in np.flatnonzero(allowed[:-1] != allowed[1:]):
        inside, outside = grid[[index, index + 1] if allowed[index] else [index + 1, index]]
        for _ in range(40):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if valid(np.array([middle]))[0] else (inside, middle)
        edges.append(inside)
    return np.unique([*grid[allowed], *edges])
