"""Where infection can persist: every endemic state, the breakpoint between two stable ones, and how far transmission
must fall to leave none."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from wormfit.dynamics import evaluate
from wormfit.dynamics.bifurcation import continuation
from wormfit.dynamics.bifurcation.continuation import ABSENT, Branch
from wormfit.dynamics.bifurcation.residuals import TRANSMISSION, Balance, Cycle, Field
from wormfit.dynamics.evaluate import Points
from wormfit.dynamics.steady import equilibria
from wormfit.dynamics.structure import origins
from wormfit.spec.model import Model

FOLDED = 1e-6  # relative; a fold shallower than this is rounding
_TRACE = 1e-7  # of a population, where a branch is picked up beside the disease-free state
_LARGEST_CYCLE = 200  # entries of a seasonal model whose growth is checked; the work grows with their square


@dataclass(frozen=True)
class States:
    """At one point, as the field's vectors."""

    endemic: np.ndarray | None  # the heaviest of the stable ones, or failing that of all
    breakpoint: np.ndarray | None
    stable_count: int
    solved: bool  # without an endemic state: whether infection was seen to die out


def field_of(model: Model, points: Points, frozen: float = 0.0, along: str = TRANSMISSION) -> Field:
    field = Balance(model, points, frozen, along)
    return Cycle(model, points, frozen, along) if field.system.is_seasonal(field.network) else field


def cured(field: Field) -> dict[str, np.ndarray]:
    """The initial amounts, with the infected put back where they came from."""
    return {
        name: np.sum([field.initial[x] for x in own], axis=0) for name, own in equilibria.cured(field.system).items()
    }


def without_infection(field: Field, rows: np.ndarray) -> np.ndarray:
    start = field.state(cured(field))[rows]
    # Transmission plays no part, and left on, its growth over a period would set the size of the steps.
    dial = np.full(len(rows), 1e-12 if field.along == TRANSMISSION else 1.0)
    return continuation.relaxed(field, start, dial, rows, infection=False)


def invasion(field: Field, free: np.ndarray, dial: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How a small infection grows (it does where this is above 0), and its make-up."""
    infected, sizes = field.infected, field.sizes[rows]
    block = field(free + field.trace * sizes * infected, dial, rows).jacobian[:, infected][:, :, infected]
    finite = np.isfinite(block).all(axis=(1, 2))
    values, vectors = np.linalg.eig(np.where(finite[:, None, None], block, 0.0))
    leading = vectors[np.arange(len(rows)), :, values.real.argmax(axis=1)]
    return np.where(finite, values.real.max(axis=1), np.nan), np.abs(leading)


@np.errstate(all="ignore")
def contradicted(model: Model, points: Points, r0: np.ndarray, frozen: float = 0.0) -> np.ndarray:
    """Where a small infection disagrees with R0: it must fade with transmission just under 1/R0, and grow just over."""
    field, margin = field_of(model.all_mated, points, frozen), 1e-5
    if isinstance(field, Cycle):
        margin = 3e-3
        if len(field.entries) > _LARGEST_CYCLE:
            return np.zeros(len(r0), bool)
    rows = np.arange(field.count)
    free, critical = without_infection(field, rows), 1 / np.maximum(r0, 1e-9)
    below, above = (invasion(field, free, critical * (1 + side * margin), rows)[0] for side in (-1, 1))
    return (below > 0) | ((above < 0) & (r0 > 1e-9))


@np.errstate(all="ignore")
def light_infection_fades(model: Model, points: Points, frozen: float = 0.0) -> np.ndarray:
    """With mating as it is, and not at 1."""
    field = field_of(model, points, frozen)
    rows = np.arange(field.count)
    return invasion(field, without_infection(field, rows), np.ones(field.count), rows)[0] < 0


def _heavy(field: Field) -> np.ndarray:
    """Nine in ten infected, and a heavy burden wherever infection is counted apart from its hosts."""
    model, initial, homes = field.model, field.initial, origins(field.system)
    amounts = cured(field)
    entered = {flow.target for flow in model.flows if flow.source}
    in_totals = field.amounts(np.abs(field.totals).sum(axis=0))
    moved = {name: home for name, home in homes.items() if name in entered or in_totals.get(name)}
    sharing = Counter(moved.values())
    for name in model.infected:
        if name in moved:
            amounts[name] = 0.9 * amounts[moved[name]] / sharing[moved[name]]
        else:
            amounts[name] = equilibria.HEAVY * np.maximum(initial[name], 1.0)
    return field.state(amounts | {home: 0.1 * amounts[home] for home in moved.values()})


def _is_present(field: Field, states: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Whether there is infection or, in a model without any, whether there is anything."""
    counted = field.infected if field.infected.any() else ~field.infected
    return ((states / field.sizes[rows])[:, counted] > ABSENT).any(axis=1)


def branch(field: Field, r0: np.ndarray) -> Branch:
    """Followed up from where it leaves the disease-free state or, where it does not, down from heavy infection."""
    least, folds, roots = np.full(field.count, np.nan), np.zeros(field.count, bool), []
    lowest, invades = np.full(field.sizes.shape, np.nan), (r0 > 1e-12) & (not field.model.has_mating)

    def follow(rows: np.ndarray, states: np.ndarray, dial: np.ndarray, rising: bool) -> None:
        found = continuation.followed(field, rows, states, dial, rising)
        least[rows], folds[rows], lowest[rows] = found.least, found.folds, found.lowest
        roots.extend(found.roots)

    if len(rows := np.flatnonzero(invades)):
        states = without_infection(field, rows)
        shares = invasion(field, states, 1 / r0[rows], rows)[1] / field.sizes[rows][:, field.infected]
        shares /= shares.max(axis=1, keepdims=True)
        states[:, field.infected] = _TRACE * shares * (shares > 1e-30) * field.sizes[rows][:, field.infected]
        follow(rows, states, 1 / r0[rows], rising=True)
    for factor in (8.0, 300.0, 1e5):
        if len(rows := np.flatnonzero(np.isnan(least) & ~(invades & (factor > 8)))):
            dial = factor / np.where(r0[rows] > 1e-12, np.minimum(r0[rows], 1.0), 1.0)
            states = continuation.relaxed(field, _heavy(field)[rows], dial, rows)
            if (present := _is_present(field, states, rows)).any():
                follow(rows[present], states[present], dial[present], rising=False)
    return Branch(least, folds, roots, lowest)


def _searched(model: Model, points: Points, r0: np.ndarray, frozen: float = 0.0, **along: str) -> Branch:
    """A cycle is slow to follow, so that is done only where the averaged season has a fold, or there is mating."""
    field = Balance(model, points, frozen, **along)
    if not field.system.is_seasonal(field.network):
        return branch(field, r0)
    if model.has_mating:
        return branch(Cycle(model, points, frozen, **along), r0)
    averaged, least = branch(field, r0), np.full(field.count, np.nan)
    if (folds := averaged.folds).any():
        least[folds] = branch(Cycle(model, evaluate.subset(points, folds), frozen, **along), r0[folds]).least
    return averaged._replace(least=least, roots=[])


def margin_of(model: Model, least: np.ndarray, r0: np.ndarray, shallow: float = FOLDED) -> np.ndarray:
    """The margin, from the least dial of a branch. With mating it is below R0, and 0 where there is no branch."""
    if model.has_mating:
        return np.where(np.isnan(r0), np.nan, np.nan_to_num(1 / least))
    return np.where(1 / least > r0 * (1 + shallow), 1 / least, r0)


@np.errstate(all="ignore")
def margin(model: Model, points: Points, r0: np.ndarray, frozen: float = 0.0) -> np.ndarray:
    """What transmission must be divided by to leave no endemic state. It is R0, unless the branch folds."""
    return margin_of(model, _searched(model, points, r0, frozen).least, r0)


def has_fold(model: Model, points: Points, r0: np.ndarray, frozen: float = 0.0) -> bool:
    """Whether, at any of the points, infection ends elsewhere than at R0 = 1."""
    return model.has_mating or bool(np.any(margin(model, points, r0, frozen) > r0))


@np.errstate(all="ignore")
def r0_to_persist(model: Model, points: Points, r0: np.ndarray, frozen: float = 0.0) -> np.ndarray:
    """The least R0 with an endemic state, along the scale parameter or else along every infection of a host.

    NaN where there is a fold and R0 is 0 all along it, or where with mating there is no endemic state at any R0.
    """
    found = r0 / margin(model, points, r0, frozen)
    if model.scale and (folds := ((found < 1) | model.has_mating) & (r0 > 0)).any():
        some = evaluate.subset(points, folds)
        least = _searched(model, some, r0[folds], frozen, along=model.scale).least
        scaled = some | {model.scale: some.get(model.scale, model.values[model.scale]) * least}
        at_fold = evaluate.reproduction_numbers(model, scaled, ["R0"], frozen)["R0"]
        found[folds] = at_fold if model.has_mating else np.fmin(at_fold, 1.0)
    if model.has_mating:
        return np.where(np.isfinite(found) & (found > 0), found, np.nan)
    return np.where(r0 > 0, found, np.where(found == 0, np.nan, 1.0))


@np.errstate(all="ignore")
def from_heavy(field: Field) -> np.ndarray:
    """Whether heavy infection settles to an endemic state, at each point."""
    rows = np.arange(field.count)
    return _is_present(field, continuation.relaxed(field, _heavy(field), np.ones(field.count), rows), rows)


@np.errstate(all="ignore")
def states(field: Field, r0: np.ndarray) -> list[States]:
    """From the branch, and from where heavy infection and the initial state settle."""
    rows, dial = np.arange(field.count), np.ones(field.count)
    found: list[list[np.ndarray]] = [[] for _ in rows]
    for row, state in branch(field, r0).roots:
        found[row].append(state)
    died_out = np.zeros(field.count, bool)
    for start in (_heavy(field), field.state(field.initial)):
        ends = continuation.relaxed(field, start, dial, rows)
        present = _is_present(field, ends, rows)
        died_out |= np.isfinite(ends).all(axis=1) & ~present
        for row in rows[present]:
            if not any(np.allclose(ends[row], state, 1e-4, ABSENT * field.sizes[row]) for state in found[row]):
                found[row].append(ends[row])
    return [_chosen(field, row, found[row], bool(died_out[row] or r0[row] <= 1)) for row in range(field.count)]


def _chosen(field: Field, row: int, found: list[np.ndarray], died_out: bool) -> States:
    def weight(state: np.ndarray) -> float:
        return float((state / field.sizes[row])[field.infected].sum())

    def growing(state: np.ndarray, among: np.ndarray) -> np.ndarray:
        """The eigenvalues of the disturbances that grow, of those that touch only the entries `among`."""
        jacobian = np.nan_to_num(field(state[None, :], np.ones(1), np.array([row])).jacobian[0])
        free = null_space(np.vstack([field.totals, np.diag(~among)]))
        values = np.linalg.eigvals(free.T @ jacobian @ free)
        return values[
            np.abs(values + 1) > 1 + 1e-9 if isinstance(field, Cycle) else values.real > 1e-12 * np.abs(values).max()
        ]

    def is_saddle(state: np.ndarray) -> bool:
        """Whether it divides two fates. A strain that is absent and could invade does not count."""
        values = growing(state, ~field.infected | (state > 0))
        return bool(np.sum((values.imag == 0) & (values.real > 0)) % 2)

    upper = [state for state in found if not is_saddle(state)]
    stable = [state for state in upper if not len(growing(state, np.ones(len(state), bool)))]
    endemic = max(stable or upper, key=weight, default=None)
    if endemic is None:
        return States(None, None, 0, died_out and not found)
    below = [state for state in found if is_saddle(state) and weight(state) < weight(endemic)]
    return States(endemic, max(below, key=weight, default=None), len(stable), True)
