"""Find the roots of a `Field`, and follow them as its dial turns, at many points at once and in NumPy.

The dial is a multiplier on transmission (see `residuals.py`). A root is found by pseudo-transient continuation, and its
branch is followed by pseudo-arclength continuation, which can pass round a fold.

Along a branch, infected entries are held as logs and their change is taken per capita. That removes the root without
infection, and makes the branch a straight line as infection fades.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from wormfit.dynamics.bifurcation.linear_systems import Border, LinearSystems, diagonals
from wormfit.dynamics.bifurcation.residuals import Field
from wormfit.dynamics.structure import totals_among

ABSENT = 1e-11  # infection below this share of a population counts as none
_FLOOR = 1e-14  # the search keeps at least this share infected, so that it leaves a state that repels
_BEYOND = np.log(20)  # how far the dial is turned past 1, and past the least value that sustains infection
_MOST_STEPS = 600


def relax_to_root(
    field: Field,
    start: Float[np.ndarray, "point entry"],
    dial: Float[np.ndarray, " point"],
    rows: Int[np.ndarray, " point"],
    infection: bool = True,
) -> Float[np.ndarray, "point entry"]:
    """Return the root that each point reaches from `start`, or NaN, by implicit Euler steps that grow into Newton's.

    `rows` choose among the field's points. Without `infection`, the infected entries stay empty.
    """
    sizes, infected = field.sizes[rows], field.infected
    anchor = field.state(field.initial)[rows] if infection else start
    totals = field.totals if infection else totals_among(field.totals, ~infected)
    # Totals replace these equations, or long steps would magnify rounding along them.
    is_total, is_moving = totals.diagonal() != 0, ~infected | infection
    floor = np.where(field.signed, -np.inf, _FLOOR * sizes * infected * infection)
    states, length = np.maximum(start, floor), np.ones(len(rows))  # the step, in units of the fastest time
    done, live = np.zeros(len(rows), bool), np.arange(len(rows))
    for _ in range(_MOST_STEPS):
        state, scale = states[live], sizes[live]
        change, jacobian, _ = field(state, dial[live], rows[live])
        fastest = np.abs(np.nan_to_num(diagonals(jacobian))).max(axis=1) + 1e-100
        # An iterative solution is accurate only in its units, and scarce infection must keep its digits.
        units = np.where(infected & (state > 0), state, scale) if field.is_matrix_free else scale
        systems = LinearSystems(
            jacobian,
            np.broadcast_to(is_moving & ~is_total, state.shape),
            totals,
            np.broadcast_to(is_total, state.shape),
            units * is_moving,
            -(fastest / length[live])[:, None] * units * ~is_total,
        )
        sides = np.where(is_total, (totals @ (anchor[live] - state).T).T, np.where(is_moving, -change, 0.0))
        step = systems.solve(sides[:, :, None])[:, :, 0] * units
        # A step that takes most of a compartment may leap past a breakpoint, and one that takes all has left a root
        # that repels.
        least_allowed = np.where(
            infected & (state <= 100 * floor[live]), -1e-6 * state, 0.1 * state - 1e-13 * scale * ~infected
        )
        accepted = np.all((state + step >= least_allowed) & (step <= 9 * state + 0.1 * scale) | field.signed, axis=1)
        moved = np.maximum(state + step, floor[live])
        is_still = np.all(np.abs(moved - state) <= 1e-8 * np.abs(state) + 1e-15 * scale, axis=1)
        done[live] = accepted & is_still & (length[live] >= (1e12 if infection else 1e7))
        states[live[accepted]] = moved[accepted]
        growth = np.where(accepted, np.where(is_still, 1e4, 3.0), 0.2)
        length[live] = np.minimum(length[live] * growth, 1e13 if infection else 1e8)
        live = live[~done[live] & (length[live] > 1e-12) & (np.abs(states[live]) < 1e25 * scale).all(axis=1)]
        if not len(live):
            break
    return np.where(done[:, None], np.where(infected & (states <= 10 * floor), 0.0, states), np.nan)


class Branch(NamedTuple):
    """What was learnt by following each point's branch of endemic states."""

    least: Float[np.ndarray, " point"]  # the least dial that was met; NaN where no branch was found
    folds: Bool[np.ndarray, " point"]  # whether the dial turned back
    roots: list[tuple[int, np.ndarray]]  # each root with the dial at 1: its point's row, and the state
    lowest: Float[np.ndarray, "point entry"]  # the state at the least dial


class _Curve:
    """The branches of some points, in the coordinates in which they are followed.

    A place on a branch is a vector: the state as shares of its populations, with infected entries as logs, and then the
    log of the dial. The methods' `live` are indices of the points that are still being followed.
    """

    def __init__(self, field: Field, rows: np.ndarray, states: np.ndarray) -> None:
        self.field, self.rows, self.sizes = field, rows, field.sizes[rows]
        self.logged = field.infected & (states > 0)  # the entries that are held as logs
        self.empty = field.infected & ~self.logged  # entries that stay at 0, such as a strain that is absent
        self.anchor = field.state(field.initial)[rows]
        # All the infected entries count as one in the length of a step, however many there are.
        self.metric = np.column_stack(
            [np.where(self.logged, 1 / np.maximum(self.logged.sum(axis=1, keepdims=True), 1), 1.0), np.ones(len(rows))]
        )

    def place(self, states: np.ndarray, dial: np.ndarray) -> np.ndarray:
        """Return the places of these states and dials."""
        shares = states / self.sizes
        return np.column_stack([np.where(self.logged, np.log(shares), shares), np.log(dial)])

    def states(self, places: np.ndarray, live: np.ndarray) -> np.ndarray:
        """Return the states at these places."""
        shares = np.where(self.logged[live], np.exp(places[:, :-1]), places[:, :-1])
        return np.where(self.empty[live], 0.0, self.sizes[live] * shares)

    def level(self, places: np.ndarray, live: np.ndarray) -> np.ndarray:
        """Return the level of infection at these places: the mean log of the infected shares."""
        return (places * self.metric[live])[:, :-1].sum(axis=1, where=self.logged[live])

    def correct(self, places: np.ndarray, across: np.ndarray, live: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Move places onto their branches by Newton's method, at right angles to `across`.

        Return the new places and the unit tangents there. A tangent is NaN where this fails or a state is negative.
        """
        field, size = self.field, places.shape[1] - 1
        is_total = field.totals.diagonal() != 0
        places, tangents, going = places.copy(), np.full_like(places, np.nan), np.arange(len(live))
        for _ in range(10):
            active = live[going]
            state, logged = self.states(places[going], active), self.logged[active]
            change, jacobian, by_dial = field(state, np.exp(places[going, -1]), self.rows[active])
            # The bordered Jacobian: the field's slopes in the place's coordinates, and a last row for the constraint.
            change = np.where(is_total, (field.totals @ (state - self.anchor[active]).T).T, change)
            systems = LinearSystems(
                jacobian,
                ~is_total & ~self.empty[active],
                field.totals,
                is_total & ~self.empty[active],
                np.where(logged, state, self.sizes[active]),
                np.where(logged & ~is_total, -change, self.empty[active]),
                Border(by_dial, across[going]),
            )
            sides = np.zeros((len(active), size + 1, 2))  # one gives Newton's step, and the other the tangent
            sides[:, :size, 0], sides[:, size, 1] = np.where(self.empty[active], 0.0, -change), 1.0
            step, tangent = np.moveaxis(systems.solve(sides), -1, 0)
            largest = np.abs(step).max(axis=1)
            places[going] += step / np.maximum(largest, 1.0)[:, None]
            arrived = largest < 1e-6
            tangents[going[arrived]] = tangent[arrived]
            going = going[largest >= 1e-6]
            if not len(going):
                break
        tangents /= np.sqrt((tangents**2 * self.metric[live]).sum(axis=1, keepdims=True))
        negative = (np.where(self.logged[live], 0.0, places[:, :-1]) < -1e-10).any(axis=1, keepdims=True)
        return places, np.where(negative, np.nan, tangents)


def follow_branch(
    field: Field,
    rows: Int[np.ndarray, " point"],
    states: Float[np.ndarray, "point entry"],
    dial: Float[np.ndarray, " point"],
    rising: bool,
) -> Branch:
    """Follow each point's branch from near a root: towards more infection if `rising`, or else towards a lower dial."""
    curve, everyone = _Curve(field, rows, states), np.arange(len(rows))
    dial_axis = np.tile(np.append(np.zeros(states.shape[1]), 1.0), (len(rows), 1))
    first_direction = np.pad(curve.logged, ((0, 0), (0, 1))).astype(float) if rising else -dial_axis
    places, tangents = curve.correct(curve.place(states, dial), first_direction, everyone)
    live = everyone[np.isfinite(tangents).all(axis=1)]
    least, folds = np.where(np.isin(everyone, live), places[:, -1], np.nan), np.zeros(len(rows), bool)
    length, lowest = np.full(len(rows), 0.5), places.copy()
    roots = []
    for _ in range(_MOST_STEPS):
        if not len(live):
            break
        here, tangent, step = places[live], tangents[live], length[live]
        # Predict along the tangent, and correct at right angles to it.
        guess = here + step[:, None] * tangent
        there, new_tangent = curve.correct(guess, tangent * curve.metric[live], live)
        drift = np.sqrt(((there - guess) ** 2 * curve.metric[live]).sum(axis=1))
        is_smooth = ((new_tangent * tangent * curve.metric[live]).sum(axis=1) > 0.9) & (drift < 0.3 * step + 1e-6)
        turns = (new_tangent[:, -1] * tangent[:, -1] < 0) & (np.abs(new_tangent[:, -1] - tangent[:, -1]) > 1e-9)
        accepted = is_smooth & ~(turns & (step > 1e-4))  # shorter and shorter steps close in on a fold
        # Where the log of the dial changes sign, the branch has passed a root of the model as it stands.
        for index in np.flatnonzero(accepted & ((here[:, -1] < 0) != (there[:, -1] < 0))):
            share = here[index, -1] / (here[index, -1] - there[index, -1])
            between, point = here[[index]] + share * (there - here)[[index]], live[[index]]
            root, slope = curve.correct(between, dial_axis[:1], point)
            if np.isfinite(slope).all():
                roots.append((int(rows[point[0]]), np.maximum(curve.states(root, point)[0], 0)))
        moved = live[accepted]
        places[moved], tangents[moved] = there[accepted], new_tangent[accepted]
        lowest[moved] = np.where(places[moved, -1:] < lowest[moved, -1:], places[moved], lowest[moved])
        least[moved], folds[moved] = np.minimum(least[moved], places[moved, -1]), folds[moved] | turns[accepted]
        length[live] = np.minimum(step * np.where(accepted, 1.5, 0.3), 1.0)
        level = curve.level(places[live], live)
        is_past = (tangents[live, -1] > 0) & (places[live, -1] > _BEYOND + np.maximum(least[live], 0.0))
        live = live[~is_past & (length[live] > 1e-7) & (level > np.log(ABSENT)) & (level < 35)]
    return Branch(np.exp(least), folds, roots, curve.states(lowest, everyone))
