"""Finding a field's roots, and following them as its dial turns (pseudo-arclength continuation), at many points at
once.

Along a branch, infected entries go by their logs and their change is taken for each individual. That removes the root
without infection, and makes the branch a straight line as infection fades.
"""

from typing import Any, NamedTuple

import numpy as np

from wormfit.dynamics.bifurcation.residuals import Field

ABSENT = 1e-11  # of a population; less infection than this is none
_FLOOR = 1e-14  # likewise; the search keeps this trace of infection, so that it leaves a state that repels
_BEYOND = np.log(20)  # how far the dial is turned past 1, and past the least value that sustains infection
_MOST_STEPS = 600


def _solve(matrices: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Each matrix has its right-hand sides as columns. NaN where it is singular or not finite."""
    rows = np.abs(matrices).max(axis=2, keepdims=True)
    matrices, sides = matrices / rows, sides / rows
    usable, solutions = np.isfinite(matrices).all(axis=(1, 2)), np.full(sides.shape, np.nan)
    try:
        solutions[usable] = np.linalg.solve(matrices[usable], sides[usable])
    except np.linalg.LinAlgError:  # NumPy does not say which was singular
        usable[usable] = np.linalg.slogdet(matrices[usable])[0] != 0
        solutions[usable] = np.linalg.solve(matrices[usable], sides[usable])
    return solutions


def _totals_among(totals: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """The conserved totals when only these entries are filled, each in the row of one of them (by elimination)."""
    left, found = totals[totals.any(axis=1)] * entries, np.zeros_like(totals)
    for row in left:
        if abs(row[pivot := np.abs(row).argmax()]) > 1e-9:
            found[pivot] = row / row[pivot]
            left -= np.outer(left[:, pivot], found[pivot])
    return found


def relaxed(field: Field, start: np.ndarray, dial: np.ndarray, rows: np.ndarray, infection: bool = True) -> np.ndarray:
    """The root that each point reaches from `start`, by implicit Euler steps that lengthen into Newton's; or NaN.

    Without `infection`, the infected entries stay empty.
    """
    sizes, infected, identity = field.sizes[rows], field.infected, np.eye(len(field.entries))
    anchor = field.state(field.initial)[rows] if infection else start
    totals = field.totals if infection else _totals_among(field.totals, ~infected)
    held = totals.any(axis=1)  # or long steps would magnify rounding along a total
    floor = np.where(field.signed, -np.inf, _FLOOR * sizes * infected * infection)
    states, length = np.maximum(start, floor), np.ones(len(rows))  # the step, in units of the fastest time
    done, live = np.zeros(len(rows), bool), np.arange(len(rows))
    for _ in range(_MOST_STEPS):
        x, scale = states[live], sizes[live]
        change, jacobian, _ = field(x, dial[live], rows[live])
        fastest = np.abs(np.nan_to_num(np.diagonal(jacobian, axis1=1, axis2=2))).max(axis=1) + 1e-100
        if not infection:
            change, jacobian = np.where(infected, 0.0, change), np.where(np.outer(~infected, ~infected), jacobian, 0.0)
        matrix = identity * (fastest / length[live])[:, None, None] - jacobian
        matrix[:, held], change[:, held] = totals[held], (anchor[live] - x) @ totals[held].T
        step = _solve(matrix * scale[:, None, :], change[:, :, None])[:, :, 0] * scale
        # A step that takes most of a compartment may leap past a breakpoint, and one that takes all has left a root
        # that repels.
        least = np.where(infected & (x <= 100 * floor[live]), -1e-6 * x, 0.1 * x - 1e-13 * scale * ~infected)
        accepted = np.all((x + step >= least) & (step <= 9 * x + 0.1 * scale) | field.signed, axis=1)
        moved = np.maximum(x + step, floor[live])
        still = np.all(np.abs(moved - x) <= 1e-8 * np.abs(x) + 1e-15 * scale, axis=1)
        done[live] = accepted & still & (length[live] >= (1e12 if infection else 1e7))
        states[live[accepted]] = moved[accepted]
        length[live] = np.minimum(
            length[live] * np.where(accepted, np.where(still, 1e4, 3.0), 0.2), 1e13 if infection else 1e8
        )
        live = live[~done[live] & (length[live] > 1e-12) & (np.abs(states[live]) < 1e25 * scale).all(axis=1)]
        if not len(live):
            break
    return np.where(done[:, None], np.where(infected & (states <= 10 * floor), 0.0, states), np.nan)


class Branch(NamedTuple):
    least: np.ndarray  # by point, the least dial met; NaN where no branch was found
    folds: np.ndarray  # whether the dial turned back
    roots: list[tuple[int, np.ndarray]]  # with the dial at 1: the point, and the state
    lowest: np.ndarray  # by point, the state at the least dial


class _Curve:
    """A place on it is a state, in logs or as shares of its populations, and then the log of the dial."""

    def __init__(self, field: Field, rows: np.ndarray, states: np.ndarray) -> None:
        self.field, self.rows, self.sizes = field, rows, field.sizes[rows]
        self.logged = field.infected & (states > 0)
        self.empty = field.infected & ~self.logged  # as a strain that is absent
        self.anchor = field.state(field.initial)[rows]
        # All the infected entries count as one in the length of a step, however many there are.
        self.metric = np.column_stack(
            [np.where(self.logged, 1 / np.maximum(self.logged.sum(axis=1, keepdims=True), 1), 1.0), np.ones(len(rows))]
        )

    def place(self, states: np.ndarray, dial: np.ndarray) -> np.ndarray:
        shares = states / self.sizes
        return np.column_stack([np.where(self.logged, np.log(shares), shares), np.log(dial)])

    def states(self, places: np.ndarray, live: np.ndarray) -> np.ndarray:
        shares = np.where(self.logged[live], np.exp(places[:, :-1]), places[:, :-1])
        return np.where(self.empty[live], 0.0, self.sizes[live] * shares)

    def level(self, places: np.ndarray, live: np.ndarray) -> np.ndarray:
        """The mean log of the infected shares."""
        return (places * self.metric[live])[:, :-1].sum(axis=1, where=self.logged[live])

    def corrected(self, places: np.ndarray, across: np.ndarray, live: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Back on the curve by Newton's method, moving at right angles to `across`; and the tangent there. Or NaN."""
        field, size = self.field, places.shape[1] - 1
        held, diagonal = field.totals.any(axis=1), np.arange(size)
        places, tangents, going = places.copy(), np.full_like(places, np.nan), np.arange(len(live))
        for _ in range(10):
            at = live[going]
            x, logged = self.states(places[going], at), self.logged[at]
            change, jacobian, by_dial = field(x, np.exp(places[going, -1]), self.rows[at])
            matrix = np.zeros((len(at), size + 1, size + 1))
            matrix[:, :size, :size], matrix[:, :size, size] = jacobian, by_dial
            matrix[:, :size][:, held] = np.pad(field.totals[held], ((0, 0), (0, 1)))
            change[:, held] = (x - self.anchor[at]) @ field.totals[held].T
            matrix[:, :, :size] *= np.where(logged, x, self.sizes[at])[:, None, :]
            matrix[:, diagonal, diagonal] -= np.where(logged & ~held, change, 0.0)
            matrix[:, :size] = np.where(self.empty[at, :, None], np.eye(size, size + 1), matrix[:, :size])
            matrix[:, size] = across[going]
            sides = np.zeros((len(at), size + 1, 2))
            sides[:, :size, 0], sides[:, size, 1] = np.where(self.empty[at], 0.0, -change), 1.0
            step, tangent = np.moveaxis(_solve(matrix, sides), -1, 0)
            largest = np.abs(step).max(axis=1)
            places[going] += step / np.maximum(largest, 1.0)[:, None]
            arrived = largest < 1e-6
            tangents[going[arrived]] = tangent[arrived]
            if not len(going := going[largest >= 1e-6]):
                break
        tangents /= np.sqrt((tangents**2 * self.metric[live]).sum(axis=1, keepdims=True))
        negative: Any = (np.where(self.logged[live], 0.0, places[:, :-1]) < -1e-10).any(axis=1)
        return places, np.where(negative[:, None], np.nan, tangents)


def followed(field: Field, rows: np.ndarray, states: np.ndarray, dial: np.ndarray, rising: bool) -> Branch:
    """From near a root: towards more infection if `rising`, and otherwise towards a lower dial."""
    curve, everyone = _Curve(field, rows, states), np.arange(len(rows))
    of_dial = np.tile(np.eye(states.shape[1] + 1)[-1], (len(rows), 1))
    onwards = np.pad(curve.logged, ((0, 0), (0, 1))).astype(float) if rising else -of_dial
    places, tangents = curve.corrected(curve.place(states, dial), onwards, everyone)
    live = everyone[np.isfinite(tangents).all(axis=1)]
    least, folds = np.where(np.isin(everyone, live), places[:, -1], np.nan), np.zeros(len(rows), bool)
    length, roots, lowest = np.full(len(rows), 0.5), [], places.copy()
    for _ in range(_MOST_STEPS):
        if not len(live):
            break
        here, ahead, step = places[live], tangents[live], length[live]
        guess = here + step[:, None] * ahead
        there, turned = curve.corrected(guess, ahead * curve.metric[live], live)
        drift = np.sqrt(((there - guess) ** 2 * curve.metric[live]).sum(axis=1))
        smooth = ((turned * ahead * curve.metric[live]).sum(axis=1) > 0.9) & (drift < 0.3 * step + 1e-6)
        turns = (turned[:, -1] * ahead[:, -1] < 0) & (np.abs(turned[:, -1] - ahead[:, -1]) > 1e-9)
        accepted = smooth & ~(turns & (step > 1e-4))  # shorter and shorter steps close in on a fold
        for index in np.flatnonzero(accepted & ((here[:, -1] < 0) != (there[:, -1] < 0))):
            share = here[index, -1] / (here[index, -1] - there[index, -1])
            between, at = here[[index]] + share * (there - here)[[index]], live[[index]]
            root, slope = curve.corrected(between, of_dial[:1], at)
            if np.isfinite(slope).all():
                roots.append((int(rows[at[0]]), np.maximum(curve.states(root, at)[0], 0)))
        moved = live[accepted]
        places[moved], tangents[moved] = there[accepted], turned[accepted]
        lowest[moved] = np.where(places[moved, -1:] < lowest[moved, -1:], places[moved], lowest[moved])
        least[moved], folds[moved] = np.minimum(least[moved], places[moved, -1]), folds[moved] | turns[accepted]
        length[live] = np.minimum(step * np.where(accepted, 1.5, 0.3), 1.0)
        level = curve.level(places[live], live)
        past = (tangents[live, -1] > 0) & (places[live, -1] > _BEYOND + np.maximum(least[live], 0.0))
        live = live[~past & (length[live] > 1e-7) & (level > np.log(ABSENT)) & (level < 35)]
    return Branch(np.exp(least), folds, roots, curve.states(lowest, everyone))
