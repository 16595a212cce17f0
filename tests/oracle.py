"""An independent solution of a generated model (`generator.py`), in plain SciPy, against which wormfit is tested.

This file imports nothing of wormfit's, and Python itself evaluates the rates.
"""

import math
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import root

from generator import YEAR

_FUNCTIONS = {"exp": math.exp, "sin": math.sin, "cos": math.cos, "pi": math.pi}
_FUNCTIONS |= {"step": lambda x: float(x >= 0), "mod": lambda x, y: x % y}


class Oracle:
    """A generated model with some parameters set. A state has an entry for each stage of each compartment."""

    def __init__(self, generated, **settings):
        document = generated.document
        self.generated, self.values, self.period = generated, document["parameters"] | settings, document.get("period")
        self.names = list(document["initial"])
        self.owner = np.array([name for name in self.names for _ in range(document["stages"].get(name, 1))])
        self.members = np.array([self.owner == name for name in self.names], float)
        populations = document["populations"].values()
        self.infected = np.isin(self.owner, [name for population in populations for name in population["infected"]])
        self.of_hosts = self.infected & np.isin(self.owner, document["populations"]["hosts"]["infected"])
        self.start = self.spread(document["initial"])
        self.sizes = sum(
            np.isin(self.owner, population["compartments"])
            * sum(document["initial"][x] for x in population["compartments"])
            for population in populations
        )
        self.flows = document["flows"]
        self.rates = compile("[" + ", ".join(flow["rate"] for flow in self.flows) + "]", "rates", "eval")
        self.places = {name: np.flatnonzero(self.owner == name) for name in self.names}

    def spread(self, amounts):
        """Return the state in which each compartment's amount is shared evenly among its stages."""
        return np.array([amounts[name] / np.sum(self.owner == name) for name in self.owner])

    def amounts(self, state):
        """Return each compartment's amount in a state."""
        return dict(zip(self.names, self.members @ state, strict=True))

    def rain(self, time):
        """Return the value of the input `rain`, or None if the model has none."""
        table = self.generated.document.get("inputs", {}).get("rain")
        if not table:
            return None
        month = 12 * time / YEAR
        return (
            table["values"][int(month) % 12]
            if table["between"] == "step"
            else np.interp(month - 0.5, range(12), table["values"], period=12)
        )

    def rounds(self, until):
        """Return the times of the rounds, and the matrix by which one changes the state."""
        matrix = np.eye(len(self.owner))
        for series in self.generated.document.get("rounds", ()):
            for move in self.generated.document["events"]["dose"]["moves"]:
                share, source = eval(move["share"], {}, self.values), self.places[move["from"]]
                matrix[source, source] -= share
                if "to" in move:
                    matrix[self.places[move["to"]][0], source] += share
            return np.arange(series["first"], until, series["every"]), matrix
        return [], matrix

    def change(self, time, state):
        """Return the time derivative of the state."""
        amounts = {name: float(x) for name, x in self.amounts(state).items()}
        change = np.zeros(len(state))
        rates = eval(self.rates, _FUNCTIONS, {**self.values, **amounts, "t": time, "rain": self.rain(time)})
        for flow, rate in zip(self.flows, rates, strict=True):
            stages = self.places[flow["from"]] if "from" in flow else []
            if len(stages) > 1:
                per_capita = rate / amounts[flow["from"]] if amounts[flow["from"]] else 0.0
                leaving = per_capita * state[stages] * (len(stages) if flow.get("progress") else 1)
                change[stages] -= leaving
                if flow.get("progress"):
                    change[stages[1:]] += leaving[:-1]
                rate = leaving[-1] if flow.get("progress") else leaving.sum()
            elif "from" in flow:
                change[stages[0]] -= rate
            if "to" in flow:
                change[self.places[flow["to"]][0]] += rate
        return change

    def _solve_piecewise(self, change, state, times, atol, dated=True):
        """Solve separately over each stretch between two abrupt changes, evaluating rates only inside the stretch."""
        years = np.arange(times[-1] // YEAR + 1) * YEAR if self.generated.yearly else []
        rounds, matrix = self.rounds(times[-1])
        cuts = np.unique(
            [
                *times,
                *rounds,
                *(y + day for y in years for day in self.generated.yearly),
                *(self.generated.dated if dated else []),
            ]
        )
        cuts, states = cuts[(cuts >= times[0]) & (cuts <= times[-1])], [state]
        for low, high in pairwise(cuts):

            def inside(time, y, low=low, high=high):
                return change(min(max(time, low + 1e-9), high - 1e-9) if dated or self.period else 0.0, y)

            if low in rounds:  # after the state may come the matrix of a small infection
                size, among = len(matrix), matrix[np.ix_(self.infected, self.infected)]
                state = np.append(matrix @ state[:size], among @ state[size:].reshape(len(among), -1))
            longest = YEAR / 8 if self.period else np.inf
            solved = solve_ivp(inside, (low, high), state, "LSODA", rtol=1e-9, atol=atol, max_step=longest)
            assert solved.success
            state = solved.y[:, -1]
            if high in times:
                states.append(state)
        return np.array(states)

    def trajectory(self, times, state=None, dated=True):
        """Return the state at each time. Without `dated`, changes that happen once are left out."""
        state = self.start if state is None else state
        return self._solve_piecewise(
            self.change, state, times, self.sizes * np.where(self.infected, 1e-18, 1e-14), dated
        )

    def disease_free(self):
        """Return the state that is reached when each group's infected are cured, and the model is left to settle."""
        amounts = dict(self.generated.document["initial"])
        for name in self.names:
            if name in self.owner[self.infected]:
                home = "U" if name == "V" else f"S{name[1:]}"
                amounts |= {name: 0.0, home: amounts.get(home, 0.0) + amounts[name]}
        return self.trajectory([0, 4 * YEAR], self.spread(amounts), dated=False)[-1] * ~self.infected

    def _slopes(self, time, free):
        """Return the Jacobian of the infected entries near the disease-free state, by finite differences."""
        nudges = 1e-30 * np.diag(self.sizes)[self.infected]
        return np.array([self.change(time, free + x)[self.infected] / x.sum() for x in nudges]).T

    def r0(self):
        """Return R0 from the next-generation matrix, for a model without a season."""
        free, without = self.disease_free(), Oracle(self.generated, **self.values | {"beta": 0.0})
        losses = without._slopes(0.0, free)
        return np.abs(np.linalg.eigvals((self._slopes(0.0, free) - losses) @ np.linalg.inv(losses))).max()

    def has_r0(self, claimed, rtol):
        """Return whether R0 is as claimed.

        Under a season or rounds, a small infection must grow with transmission just over 1/R0, and fade just under.
        """
        if "mating" in self.generated.traits:
            return claimed == 0
        if not self.period and "rounds" not in self.generated.document:
            return np.isclose(claimed, self.r0(), rtol)
        free, betas = self.disease_free(), self.values["beta"] / claimed * np.array([1 - rtol, 1 + rtol])
        under, over = (Oracle(self.generated, **self.values | {"beta": float(beta)}).growth(free) for beta in betas)
        return under < 0 < over

    def growth(self, free):
        """Return the log of the Floquet multiplier of a small infection."""
        count, size = self.infected.sum(), len(free)

        def change(time, both):
            healthy, matrix = both[:size] * ~self.infected, both[size:].reshape(count, count)
            return np.append(self.change(time, healthy), self._slopes(time, healthy) @ matrix)

        scales = np.outer(self.sizes[self.infected], 1 / self.sizes[self.infected])
        atol = np.append(1e-12 * self.sizes, 1e-40 * scales)
        end = self._solve_piecewise(change, np.append(free, np.eye(count)), [0, YEAR], atol, dated=False)[-1]
        return np.log(np.abs(np.linalg.eigvals(end[size:].reshape(count, count))).max() + 1e-300)

    def heavy(self):
        """Return a heavily infected state."""
        state = self.start.copy()
        if "burden" in self.generated.traits:
            return state * 0 + np.where(self.owner == "M", 3000.0, 0.0)
        for name in self.names:
            if name[0] in "SU":
                state[self.places["V" if name == "U" else f"I{name[1:]}"][0]] += 0.95 * state[self.places[name][0]]
                state[self.places[name]] *= 0.05
        return state

    def settled(self):
        """Return where heavy infection settles, or None if it dies out. Without a season, use implicit Euler steps."""
        state = self.heavy()
        if self.period:
            state = self.trajectory([0, 60 * YEAR], state, dated=False)[-1]
        else:
            step, longest = 0.1, 1e10 if "far apart" in self.generated.traits else 1e7
            for _ in range(600):
                before = state + 1e-20 * self.sizes  # a trace is let in, so that a deep trough is not extinction
                solved = root(
                    self._implicit_residual, np.zeros(len(state)), (before, step), options={"xtol": 1e-13, "factor": 1}
                )
                is_sound = np.abs(solved.fun).max() < 1e-9 + 1e-14 * step and np.abs(solved.x).max() < 3
                state, step = (before * np.exp(solved.x), min(1.5 * step, longest)) if is_sound else (state, step / 3)
            is_moving = np.abs(self.change(0.0, state) / (state + 1e-300)).max() > 1e-11
            has_stalled = is_moving and {"far apart", "immunity"} <= set(self.generated.traits)
            if self.r0() > 1 and (has_stalled or (state / self.sizes)[self.of_hosts].max() < 1e-12):
                state = self._from_a_trough()
        return state if (state / self.sizes)[self.of_hosts].max() > 1e-12 else None

    def _from_a_trough(self):
        """Return the endemic state by Newton's method, from the disease-free state with as many immune as R0 implies.

        This is for models whose births are far slower than recovery, where implicit steps stall between two epidemics.
        """
        start, share = self.disease_free(), 1 / self.r0()
        for name in (name for name in self.names if name[0] == "S" and f"R{name[1:]}" in self.names):
            start[self.places[f"R{name[1:]}"]] = start[self.places[name]] * (1 - share)
            start[self.places[name]] *= share
        state = start + 1e-5 * self.sizes * self.infected
        state *= self.start[~np.isin(self.owner, ["U", "V"])].sum() / state[~np.isin(self.owner, ["U", "V"])].sum()
        # A group that nobody enters or leaves keeps its total.
        groups = [np.array([name[1:] == group and name[0] not in "UV" for name in self.owner]) for group in "012"]
        closed = [
            x for x in groups if x.any() and abs(self.change(0.0, self.heavy())[x].sum()) < 1e-15 * state[x].sum()
        ]

        def residuals(logs):
            moved = state * np.exp(logs)
            totals = [np.log(moved[x].sum() / self.start[x].sum()) for x in closed]
            return np.append(self.change(0.0, moved) / moved, totals)

        logs = np.zeros(len(state))
        for _ in range(200):
            slopes = np.column_stack([residuals(logs + x) - residuals(logs - x) for x in 1e-5 * np.eye(len(logs))])
            scales = np.abs(slopes).max(axis=1)
            step = np.linalg.lstsq(slopes / scales[:, None], -2e-5 * residuals(logs) / scales)[0]
            logs += step / max(1, 2 * np.abs(step).max())
        return state * np.exp(logs)

    def _implicit_residual(self, logs, before, step):
        """Return the residual of an implicit Euler step, whose unknowns are the logs of each entry's growth."""
        state = before * np.exp(np.clip(logs, -50, 50))
        return (state - before - step * self.change(0.0, state)) / state
