"""Where infection can persist: the endemic states, the breakpoint, and how far transmission must fall to leave none.

In the simplest models, the endemic branch leaves the disease-free state at R0 = 1 (a transcritical bifurcation). It may
instead have a fold: below R0 = 1 in a backward bifurcation, or above it where worms must mate. An unstable state, the
breakpoint, then separates infection that persists from infection that dies out. This module follows the branch by
`continuation.py` to find out. The dial is the multiplier on transmission of `residuals.py`.
"""

from collections import Counter
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.linalg import null_space

from wormfit.dynamics import evaluate
from wormfit.dynamics.arrays import Points
from wormfit.dynamics.bifurcation import continuation
from wormfit.dynamics.bifurcation.continuation import ABSENT, Branch
from wormfit.dynamics.bifurcation.residuals import TRANSMISSION, CycleField, EquilibriumField, Field
from wormfit.dynamics.sparse import spectrum
from wormfit.dynamics.sparse.jacobian import Jacobian
from wormfit.dynamics.steady import equilibria, groups
from wormfit.dynamics.structure import infection_origins, totals_among
from wormfit.spec.model import Model

FOLDED = 1e-6  # relative; a fold shallower than this is rounding
_TRACE = 1e-7  # the infected share at which a branch is picked up beside the disease-free state
_MODES_TO_CLASSIFY = 2  # of a large model; enough to tell a saddle from an oscillation or a stable state
_LARGEST_CYCLE = 200  # entries of a seasonal model whose growth is checked; the work grows with their square


@dataclass(frozen=True)
class EndemicStates:
    """The endemic states of one point, as vectors of the field that was searched."""

    endemic: np.ndarray | None  # the heaviest of the stable ones, or failing that of all
    breakpoint: np.ndarray | None
    stable_count: int
    solved: bool  # whether an endemic state was found, or else infection was seen to die out


class Invasion(NamedTuple):
    """How a small infection behaves near the disease-free state."""

    growth: Float[np.ndarray, " point"]  # the leading eigenvalue of the infected block; above 0 if infection grows
    composition: Float[np.ndarray, "point infected"]  # its eigenvector


def field_of(
    model: Model, points: Points, frozen: float = 0.0, along: str = TRANSMISSION, with_imports: bool = False
) -> Field:
    """Return the field whose roots are the model's steady states: equilibria, or cycles if it is seasonal."""
    field = EquilibriumField(model, points, frozen, along, with_imports)
    return CycleField(model, points, frozen, along, with_imports) if field.system.is_seasonal(field.network) else field


def cured_amounts(field: Field) -> dict[str, np.ndarray]:
    """Return the initial amounts, with the infected put back in the compartments that they came from."""
    return {
        name: np.sum([field.initial[x] for x in sources], axis=0)
        for name, sources in equilibria.cured_sources(field.system).items()
    }


def disease_free_states(field: Field, rows: Int[np.ndarray, " point"]) -> Float[np.ndarray, "point entry"]:
    """Return the disease-free state at the points `rows`."""
    start = field.state(cured_amounts(field))[rows]
    # Transmission plays no part, and left on, its growth over a period would set the size of the steps.
    dial = np.full(len(rows), 1e-12 if field.along == TRANSMISSION else 1.0)
    return field.remembered(
        "disease-free states", rows, lambda: continuation.relax_to_root(field, start, dial, rows, infection=False)
    ).copy()


@np.errstate(all="ignore")
def disease_free_amounts(model: Model, points: Points, frozen: float) -> Float[np.ndarray, "point compartment"]:
    """Return the disease-free equilibrium of a model that has no groups of attendance, in NumPy alone."""
    field = EquilibriumField(model, points, frozen)
    states = disease_free_states(field, np.arange(field.count))
    amounts = cured_amounts(field) | dict(zip(field.network.compartments, states.T, strict=True))
    return np.column_stack([amounts[name] for name in model.compartments])


def _leading_mode(field: Field, jacobian: Jacobian, sizes: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the leading eigenvalue and eigenvector of the infected block of a matrix-free Jacobian."""
    infected = field.infected
    if not isinstance(field, CycleField):
        modes = spectrum.rightmost_modes(jacobian, sizes, infected, count=1)
        return modes.values[0].real, modes.leading[infected]

    def after_one_cycle(shares: np.ndarray) -> np.ndarray:
        disturbance = np.zeros(len(sizes))
        disturbance[infected] = shares * sizes[infected]
        return shares + jacobian.apply(disturbance)[infected] / sizes[infected]

    modes = spectrum.dominant_mode(after_one_cycle, np.ones(int(infected.sum())))
    return modes.values[0].real - 1, np.multiply(modes.leading, sizes[infected])


def invasion(field: Field, free: np.ndarray, dial: np.ndarray, rows: np.ndarray) -> Invasion:
    """Return how a small infection grows near the disease-free states `free`."""
    infected, sizes = field.infected, field.sizes[rows]
    jacobians = field(free + field.trace * sizes * infected, dial, rows).jacobian
    if isinstance(jacobians, list):
        modes = [_leading_mode(field, jacobian, scale) for jacobian, scale in zip(jacobians, sizes, strict=True)]
        return Invasion(np.array([growth for growth, _ in modes]), np.abs([vector for _, vector in modes]))
    block = jacobians[:, infected][:, :, infected]
    finite = np.asarray(np.isfinite(block).all(axis=(1, 2)))
    values, vectors = np.linalg.eig(np.where(finite[:, None, None], block, 0.0))
    leading = vectors[np.arange(len(rows)), :, values.real.argmax(axis=1)]
    return Invasion(np.where(finite, values.real.max(axis=1), np.nan), np.abs(leading))


@np.errstate(all="ignore")
def is_r0_contradicted(
    model: Model, points: Points, r0: Float[np.ndarray, " point"], frozen: float = 0.0
) -> Bool[np.ndarray, " point"]:
    """Return where a small infection does not both fade with the dial just under 1/R0, and grow just over it."""
    field = field_of(groups.without_groups(model).all_mated, points, frozen)
    if isinstance(field, CycleField) and len(field.entries) > _LARGEST_CYCLE:
        return np.zeros(len(r0), bool)
    offset = 3e-3 if isinstance(field, CycleField) else 1e-5
    rows = np.arange(field.count)
    free, critical = disease_free_states(field, rows), 1 / np.maximum(r0, 1e-9)
    below, above = (invasion(field, free, critical * (1 + side * offset), rows).growth for side in (-1, 1))
    return (below > 0) | ((above < 0) & (r0 > 1e-9))


@np.errstate(all="ignore")
def light_infection_fades(model: Model, points: Points, frozen: float = 0.0) -> Bool[np.ndarray, " point"]:
    """Return where a light infection dies out, with the chance of mating as the model gives it."""
    field = field_of(model, points, frozen)
    rows = np.arange(field.count)
    return invasion(field, disease_free_states(field, rows), np.ones(field.count), rows).growth < 0


def _heavy_states(field: Field) -> np.ndarray:
    """Return states with nine in ten infected, and a heavy burden where infection is counted apart from hosts."""
    model, initial, homes = field.model, field.initial, infection_origins(field.system)
    amounts = cured_amounts(field)
    entered = {flow.target for flow in model.flows if flow.source}
    in_totals = dict(
        zip(field.network.compartments, np.bincount(field.entries, abs(field.totals).sum(axis=0)), strict=True)
    )
    moved = {name: home for name, home in homes.items() if name in entered or in_totals.get(name)}
    sharing = Counter(moved.values())
    for name in model.infected:
        if name in moved:
            amounts[name] = 0.9 * amounts[moved[name]] / sharing[moved[name]]
        else:
            amounts[name] = equilibria.HEAVY * np.maximum(initial[name], 1.0)
    return field.state(amounts | {home: 0.1 * amounts[home] for home in moved.values()})


def _is_present(field: Field, states: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return whether each state has infection or, in a model with no infected compartment, anything at all."""
    counted = field.infected if field.infected.any() else ~field.infected
    return ((states / field.sizes[rows])[:, counted] > ABSENT).any(axis=1)


def endemic_branch(field: Field, r0: Float[np.ndarray, " point"]) -> Branch:
    """Follow each point's endemic branch: up from the disease-free state, or else down from heavy infection."""
    return field.remembered("endemic branch", r0, lambda: _follow_endemic_branch(field, r0))


def _follow_endemic_branch(field: Field, r0: np.ndarray) -> Branch:
    least, folds = np.full(field.count, np.nan), np.zeros(field.count, bool)
    lowest = np.full(field.sizes.shape, np.nan)
    roots = []
    invades = (r0 > 1e-12) & (not field.model.has_mating)

    def follow(rows: np.ndarray, starts: np.ndarray, dial: np.ndarray, rising: bool) -> None:
        followed = continuation.follow_branch(field, rows, starts, dial, rising)
        least[rows], folds[rows], lowest[rows] = followed.least, followed.folds, followed.lowest
        roots.extend(followed.roots)

    rows = np.flatnonzero(invades)
    if len(rows):
        starts = disease_free_states(field, rows)
        shares = invasion(field, starts, 1 / r0[rows], rows).composition / field.sizes[rows][:, field.infected]
        shares /= shares.max(axis=1, keepdims=True)
        starts[:, field.infected] = _TRACE * shares * (shares > 1e-30) * field.sizes[rows][:, field.infected]
        follow(rows, starts, 1 / r0[rows], rising=True)
    for factor in (8.0, 300.0, 1e5):  # ever stronger transmission, until heavy infection persists
        rows = np.flatnonzero(np.isnan(least) & ~(invades & (factor > 8)))
        if len(rows):
            dial = factor / np.where(r0[rows] > 1e-12, np.minimum(r0[rows], 1.0), 1.0)
            starts = continuation.relax_to_root(field, _heavy_states(field)[rows], dial, rows)
            present = _is_present(field, starts, rows)
            if present.any():
                follow(rows[present], starts[present], dial[present], rising=False)
    return Branch(least, folds, roots, lowest)


def _search_branch(
    model: Model, points: Points, r0: np.ndarray, frozen: float = 0.0, along: str = TRANSMISSION
) -> Branch:
    """Follow the endemic branch of equilibria, or of cycles for a seasonal model.

    Cycles are slow to follow, so that is done only if there is mating, or where the averaged season has a fold.
    """
    field = EquilibriumField(model, points, frozen, along)
    if not field.system.is_seasonal(field.network):
        return endemic_branch(field, r0)
    if model.has_mating:
        return endemic_branch(CycleField(model, points, frozen, along), r0)
    averaged, least = endemic_branch(field, r0), np.full(field.count, np.nan)
    folds = averaged.folds
    if folds.any():
        least[folds] = endemic_branch(CycleField(model, evaluate.subset(points, folds), frozen, along), r0[folds]).least
    return averaged._replace(least=least, roots=[])


def margin_from_dial(
    model: Model, least: Float[np.ndarray, " point"], r0: Float[np.ndarray, " point"], shallow: float = FOLDED
) -> Float[np.ndarray, " point"]:
    """Return the `margin`, from the least dial of each branch. With mating and no branch, the margin is 0."""
    if model.has_mating:
        return np.where(np.isnan(r0), np.nan, np.nan_to_num(1 / least))
    return np.where(1 / least > r0 * (1 + shallow), 1 / least, r0)


@np.errstate(all="ignore")
def margin(
    model: Model, points: Points, r0: Float[np.ndarray, " point"], frozen: float = 0.0
) -> Float[np.ndarray, " point"]:
    """Return the factor by which transmission must fall to leave no endemic state. Without a fold, that is R0."""
    return margin_from_dial(model, _search_branch(model, points, r0, frozen).least, r0)


def has_fold(model: Model, points: Points, r0: np.ndarray, frozen: float = 0.0) -> bool:
    """Return whether, at any of the points, infection stops persisting elsewhere than at R0 = 1."""
    return model.has_mating or bool(np.any(margin(model, points, r0, frozen) > r0))


@np.errstate(all="ignore")
def r0_to_persist(
    model: Model, points: Points, r0: Float[np.ndarray, " point"], frozen: float = 0.0
) -> Float[np.ndarray, " point"]:
    """Return the least R0 with an endemic state, as the scale parameter varies or else every infection of a host.

    The result is NaN where the branch folds but R0 is 0 all along it, or where mating leaves no endemic state at any
    R0.
    """
    least_r0 = r0 / margin(model, points, r0, frozen)
    folds = ((least_r0 < 1) | model.has_mating) & (r0 > 0)
    if model.scale and folds.any():
        folding = evaluate.subset(points, folds)
        least = _search_branch(model, folding, r0[folds], frozen, along=model.scale).least
        scaled = folding | {model.scale: folding.get(model.scale, model.values[model.scale]) * least}
        at_fold = evaluate.reproduction_numbers(model, scaled, ["R0"], frozen)["R0"]
        least_r0[folds] = at_fold if model.has_mating else np.fmin(at_fold, 1.0)
    if model.has_mating:
        return np.where(np.isfinite(least_r0) & (least_r0 > 0), least_r0, np.nan)
    return np.where(r0 > 0, least_r0, np.where(least_r0 == 0, np.nan, 1.0))


@np.errstate(all="ignore")
def heavy_infection_persists(field: Field) -> Bool[np.ndarray, " point"]:
    """Return whether heavy infection settles to an endemic state, at each point."""
    rows = np.arange(field.count)
    return _is_present(field, continuation.relax_to_root(field, _heavy_states(field), np.ones(field.count), rows), rows)


@np.errstate(all="ignore")
def endemic_states(field: Field, r0: np.ndarray) -> list[EndemicStates]:
    """Return each point's endemic states, from its branch and from where heavy and initial infection settle."""
    rows, dial = np.arange(field.count), np.ones(field.count)
    roots: list[list[np.ndarray]] = [[] for _ in rows]
    for row, state in endemic_branch(field, r0).roots:
        roots[row].append(state)
    died_out = np.zeros(field.count, bool)
    for start in (_heavy_states(field), field.state(field.initial)):
        ends = continuation.relax_to_root(field, start, dial, rows)
        present = _is_present(field, ends, rows)
        died_out |= np.isfinite(ends).all(axis=1) & ~present
        for row in rows[present]:
            if not any(np.allclose(ends[row], state, 1e-4, ABSENT * field.sizes[row]) for state in roots[row]):
                roots[row].append(ends[row])
    return [_classify_roots(field, row, roots[row], bool(died_out[row] or r0[row] <= 1)) for row in range(field.count)]


def _classify_roots(field: Field, row: int, roots: list[np.ndarray], died_out: bool) -> EndemicStates:
    """Pick the endemic state and the breakpoint out of one point's roots, by their stability."""

    def infection_level(state: np.ndarray) -> float:
        return float((state / field.sizes[row])[field.infected].sum())

    @cache
    def growing_modes(index: int, is_among_present: bool) -> np.ndarray:
        """Return the eigenvalues of a root's growing disturbances, or of those that leave absent infection absent."""
        state = roots[index]
        among = ~field.infected | (state > 0) | (not is_among_present)
        if is_among_present and among.all():
            return growing_modes(index, False)
        jacobian = field(state[None, :], np.ones(1), np.array([row])).jacobian[0]
        if isinstance(jacobian, Jacobian):
            totals = totals_among(field.totals, among)
            values = spectrum.rightmost_modes(jacobian, field.sizes[row], among, totals, _MODES_TO_CLASSIFY).values
            return values[values.real > 1e-12 * np.abs(jacobian.local.diagonal()).max()]
        free = null_space(np.vstack([field.totals.toarray(), np.diag(~among)]))
        values = np.linalg.eigvals(free.T @ np.nan_to_num(jacobian) @ free)
        if isinstance(field, CycleField):  # the field is the period map less the identity
            return values[np.abs(values + 1) > 1 + 1e-9]
        return values[values.real > 1e-12 * np.abs(values).max()]

    def is_saddle(index: int) -> bool:
        """Return whether a root separates two outcomes. A strain that is absent and could invade does not count."""
        values = growing_modes(index, True)
        return bool(np.sum((values.imag == 0) & (values.real > 0)) % 2)

    not_saddles = [state for index, state in enumerate(roots) if not is_saddle(index)]
    stable = [x for index, x in enumerate(roots) if not is_saddle(index) and not len(growing_modes(index, False))]
    endemic = max(stable or not_saddles, key=infection_level, default=None)
    if endemic is None:
        return EndemicStates(None, None, 0, died_out and not roots)
    below = [x for index, x in enumerate(roots) if is_saddle(index) and infection_level(x) < infection_level(endemic)]
    return EndemicStates(endemic, max(below, key=infection_level, default=None), len(stable), True)
