"""Stratified models made from a seed, each beside the same model written out level by level for SciPy.

Time is in years. The written-out side shares no code with wormfit, and reads nothing from the model's file.
"""

from itertools import pairwise, product

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq


class StratifiedModel:
    """A random stratified model: as a model file's `document`, and as plain Python for SciPy to solve.

    It is either a model of counted hosts or one of mean worm burdens, with ages, herds or both. A state's key is a
    compartment with the indices of its age and its herd. `flows(y, t)` yields each flow's source, target and rate, and
    whether it is a new infection of a host.
    """

    def __init__(self, seed):
        self.random = random = np.random.default_rng([seed, 26])
        self.traits, self.start, self.infected, self.moves = [], {}, [], []
        self.document = {"time_unit": "year", "strata": {}, "populations": {}, "flows": [], "initial": {}}
        self.parameters = self.document["parameters"] = {}
        has_ages = self.has("ages", 0.7)
        has_herds = self.has("herds", 0.45 if has_ages else 1)
        self.breaks = [0, *np.cumsum(random.integers(2, 9, random.integers(1, 4))).tolist()] if has_ages else [0]
        self.widths = [*np.diff(self.breaks), np.inf]
        self.ages = [f"{a}-{b - 1}" for a, b in pairwise(self.breaks)] + [f"{self.breaks[-1]}+"]
        self.herds = ["marsh", "hill", "yard"][: random.integers(2, 4) if has_herds else 1]
        self.strata = [name for name, has in (("age", has_ages), ("herd", has_herds)) if has]
        if has_ages:
            self.document["strata"]["age"] = {"breaks": self.breaks, "ageing": "rate"}
        if has_herds:
            self.document["strata"]["herd"] = {"levels": self.herds}
        self.levels = list(product(range(len(self.ages)), range(len(self.herds))))
        self.swing = self.size(0.1, 0.6) if self.has("season", 0.2) else 0.0
        self.season = f"(1 + {self.swing} * cos(2 * pi * t))" if self.swing else "1"
        if self.swing:
            self.document["period"] = 1
        self.flows = self._worms() if self.has("worms", 0.3) else self._hosts()
        if self.has("rounds", 0.4):
            self.document["rounds"] = [{"first": 0.4, "every": 1}]

    def has(self, trait, chance):
        """Give the model a trait with this chance, and return whether it has it."""
        if self.random.random() < chance:
            self.traits.append(trait)
        return trait in self.traits

    def size(self, low, high, shape=None):
        """Draw a number, or nested lists of them, uniformly on the log scale."""
        return np.round(np.exp(self.random.uniform(np.log(low), np.log(high), shape)), 4).tolist()

    def flow(self, source, target, rate, **more):
        """Add a flow to the document."""
        ends = {key: end for key, end in (("from", source), ("to", target)) if end}
        self.document["flows"].append({**ends, "rate": rate, **more})

    def label(self, name, a, h):
        """Return wormfit's name for a compartment in age band `a` and herd `h`."""
        return f"{name}[{','.join({'age': self.ages[a], 'herd': self.herds[h]}[stratum] for stratum in self.strata)}]"

    def by(self, name, stratum, low, high):
        """Add a random parameter by level, spelt in one of the ways that a file allows.

        Return its value in each level.
        """
        labels = {"age": self.ages, "herd": self.herds}[stratum]
        values, spelling = self.size(low, high, len(labels)), self.random.integers(3)
        written = list(values) if spelling == 0 else dict(reversed(list(zip(labels, values, strict=True))))
        if spelling == 2 and stratum == "age" and len(labels) > 2:
            values[2:] = [values[1]] * (len(values) - 2)
            written = {labels[0]: values[0], f"{self.breaks[1]}+": values[1]}
        self.parameters[name] = {"by": stratum, "value": written} if stratum in self.strata else values[0]
        return values

    def matrix(self, name, stratum, low, high):
        """Add a random matrix by one stratum, and return it."""
        count = len(self.ages if stratum == "age" else self.herds)
        values = self.size(low, high, (count, count))
        self.parameters[name] = {"by": [stratum, stratum], "value": values}
        return np.array(values)

    def _hosts(self):
        """Write a model of counted hosts into the document, and return its `flows`."""
        ages, herds, strata = range(len(self.ages)), range(len(self.herds)), self.strata
        stage_count = int(self.random.integers(1, 4)) if self.has("latent", 0.4) else 0
        compartments = ["S", "E", "I"] if stage_count else ["S", "I"]
        stages = [f"E{n}" for n in range(stage_count)]
        death, clearing = self.by("death", "age", 0.03, 0.3), self.by("clearing", "herd", 0.3, 2)
        births, risk = self.by("births", "herd", 10, 300), self.by("risk", "age", 0.5, 2)
        beta, cover = self.size(0.5, 4), self.by("cover", "age", 0.1, 0.9)
        people = {"role": "host", "compartments": compartments, "infected": compartments[1:], "strata": strata}
        self.document["populations"]["people"] = people
        self.document["initial"] = {"S": "births / death", "I": 7, **({"E": 3} if stage_count else {})}
        self.document["derived"] = {"N": " + ".join(compartments)}
        self.document["events"] = {"dose": {"moves": [{"from": "I", "to": "S", "share": "cover"}]}}
        for a, h in self.levels:
            self.start |= {("S", a, h): births[h] / death[a], ("I", a, h): 7} | {
                (name, a, h): 3 / stage_count for name in stages
            }
            self.infected += [(name, a, h) for name in (*stages, "I")]
            self.moves.append((("I", a, h), ("S", a, h), cover[a]))
        self.flow(None, "S", "births")
        for name in compartments:
            self.flow(name, None, f"death * {name}")
        self.flow("I", "S", "clearing * I")
        if stage_count:
            self.document["stages"] = {"E": stage_count}
            self.flow("E", "I", "4 * E", progress=True)
        travel = self.matrix("travel", "herd", 0.02, 0.5) if "herd" in strata and self.has("travel", 0.6) else None
        if travel is not None:
            for name in compartments:
                self.flow(name, name, f"travel * {name}", along="herd")
        contacts = self.matrix("contacts", "age", 0.1, 1.5) if "age" in strata else np.ones((1, 1))
        has_flies, force = self.has("vector", 0.3), "mix(contacts, I / N)" if "age" in strata else "I / N"
        if has_flies:
            self.document["populations"]["flies"] = {"role": "vector", "compartments": ["U", "V"], "infected": ["V"]}
            self.document["initial"] |= {"U": 90, "V": 10}
            self.start |= {("U",): 90, ("V",): 10}
            self.infected.append(("V",))
            first = '[herd = "marsh"]' if "herd" in strata and "age" in strata else ""
            self.flow("U", "V", f"20 * U * sum((risk * I){first}) / sum(N)")
            self.flow("V", "U", "12 * V")
            force = "V / 100"
        self.flow("S", compartments[1], f"{beta} * {self.season} * risk * S * {force}")

        def flows(y, t):
            hosts = {(a, h): sum(y[name, a, h] for name in ("S", *stages, "I")) for a, h in self.levels}
            for a, h in self.levels:
                mixed = y["V",] / 100 if has_flies else sum(contacts[a, b] * y["I", b, h] / hosts[b, h] for b in ages)
                rate = beta * (1 + self.swing * np.cos(2 * np.pi * t)) * risk[a] * y["S", a, h] * mixed
                yield ("S", a, h), ([*stages, "I"][0], a, h), rate, True
                yield ("I", a, h), ("S", a, h), clearing[h] * y["I", a, h], False
                yield None, ("S", a, h), births[h] * (a == 0), False
                for name, following in pairwise([*stages, "I"]):
                    yield (name, a, h), (following, a, h), 4 * stage_count * y[name, a, h], False
                for name in ("S", *stages, "I"):
                    yield (name, a, h), None, death[a] * y[name, a, h], False
                    yield (name, a, h), (name, min(a + 1, ages[-1]), h), y[name, a, h] / self.widths[a], False
                    if travel is not None:
                        for to in herds:
                            yield (name, a, h), (name, a, to), travel[h, to] * y[name, a, h], False
            if has_flies:
                bitten = sum(risk[a] * y["I", a, h] for a, h in self.levels if h == 0 or len(strata) == 1)
                yield ("U",), ("V",), 20 * y["U",] * bitten / sum(hosts.values()), False
                yield ("V",), ("U",), 12 * y["V",], False

        return flows

    def _worms(self):
        """Write a model of mean worm burdens into the document, and return its `flows`."""
        strata, mortality = self.document["strata"], self.size(0.01, 0.2, len(self.ages))
        of_herds = self.random.dirichlet([5] * len(self.herds))
        strata.get("age", {})["mortality"], strata.get("herd", {})["shares"] = mortality, of_herds.tolist()
        of_ages = [1 / (1 / self.widths[0] + mortality[0])]
        for a in range(1, len(self.ages)):
            of_ages.append(of_ages[-1] / self.widths[a - 1] / (1 / self.widths[a] + mortality[a]))
        share = np.outer(of_ages, of_herds) / sum(of_ages)
        exposure, wet = self.by("exposure", "age", 0.3, 2), self.by("wet", "herd", 0.5, 2)
        beta, k, cover = self.size(2, 8), self.size(0.3, 2), self.by("cover", "age", 0.1, 0.9)
        self.document["populations"] = {
            "people": {"role": "host", "compartments": ["M"], "infected": ["M"], "strata": self.strata, "means": True},
            "soil": {"role": "environment", "compartments": ["L"], "infected": ["L"]},
        }
        self.document["initial"] = {"M": 4, "L": 2}
        self.document["events"] = {"dose": {"moves": [{"from": "M", "share": "cover"}]}}
        self.start = {("M", a, h): 4 for a, h in self.levels} | {("L",): 2}
        self.infected, self.moves = list(self.start), [(("M", a, h), None, cover[a]) for a, h in self.levels]
        shares = " * ".join(f"share({name})" for name in self.strata)
        self.flow(None, "M", f"{self.season} * exposure * wet * L", infection=True)
        self.flow("M", None, "0.8 * M")
        laying = f"{5 * beta} * {shares} * M * nb_crowding(M, {k}, 0.9)"
        self.flow(None, "L", laying, over=self.strata, mating=f"nb_mating(M, {k})")
        self.flow("L", None, "5 * L")

        def flows(y, t):
            for a, h in self.levels:
                worms, taken = y["M", a, h], (1 + self.swing * np.cos(2 * np.pi * t)) * exposure[a] * wet[h] * y["L",]
                turnover = 1 / self.widths[a] + mortality[a] if "age" in self.strata else 0
                yield None, ("M", a, h), taken, True
                yield ("M", a, h), None, (0.8 + turnover) * worms, False
                yield None, ("M", a, h), turnover * y["M", a - 1, h] if a else 0, False
                mated = 1 if np.iscomplexobj(worms) else 1 - (1 + worms / (k + 0.0)) ** -(k + 1)
                yield None, ("L",), 5 * beta * share[a, h] * worms * (1 + worms * 0.1 / k) ** -(k + 1) * mated, False
            yield ("L",), None, 5 * y["L",], False

        return flows

    def change(self, t, vector, only_new=None):
        """Return the state's rate of change.

        `only_new` keeps only the new infections if true, or only the rest if false.
        """
        y = dict(zip(self.start, vector, strict=True))
        net = dict.fromkeys([None, *y], 0.0)
        for source, target, rate, is_new in self.flows(y, t):
            if only_new in (None, is_new):
                net[source] -= rate
                net[target] += rate
        return np.array([net[key] for key in y])

    def solved(self, vector, start, end, kept=True):
        """Return the state at `end`, from `vector` at `start`. Entries that are not `kept` stay at 0."""

        def change(t, y):
            return kept * self.change(t, kept * y)

        return kept * solve_ivp(change, (start, end), vector, "LSODA", rtol=1e-10, atol=1e-10).y[:, -1]

    def labelled(self, vector):
        """Return a state under wormfit's names, with the stages of a chain added up."""
        amounts = {}
        for key, value in zip(self.start, vector, strict=True):
            name = self.label(key[0][0], *key[1:]) if len(key) > 1 else key[0]
            amounts[name] = amounts.get(name, 0.0) + value
        return amounts

    def at(self, until):
        """Return the labelled state at `until`, from the initial state and through any rounds."""
        vector, place = np.array(list(self.start.values()), float), {key: n for n, key in enumerate(self.start)}
        rounds = np.arange(0.4, until, 1) if "rounds" in self.traits else []
        for start, end in pairwise([0, *rounds, until]):
            moves = self.moves if start else ()  # there is no round at t = 0
            for source, target, share in moves:
                moved = share * vector[place[source]]
                vector[place[source]] -= moved
                if target:
                    vector[place[target]] += moved
            vector = self.solved(vector, start, end)
        return self.labelled(vector)

    def r0(self):
        """Return R0: the divisor of new infections at which a small infection neither grows nor fades over a year."""
        infected = [n for n, key in enumerate(self.start) if key in self.infected]
        free = np.array(
            [0.0 if key in self.infected else 100.0 if key == ("U",) else x for key, x in self.start.items()]
        )
        if free.any():  # with infection held at 0, or the solver's rounding would seed it
            free = self.solved(free, 0, 3000, kept=np.array([key not in self.infected for key in self.start]))

        def slopes(t, new):
            steps = free + 1e-30j * np.eye(len(free))[infected]
            return np.array([self.change(t, step, new)[infected].imag / 1e-30 for step in steps]).T

        new, rest = slopes(0.25, True), slopes(0.25, False)
        if not self.swing:
            return np.abs(np.linalg.eigvals(-new @ np.linalg.inv(rest))).max()

        def growth(r0):
            year = np.eye(len(infected))
            for t in (np.arange(400) + 0.5) / 400:
                year = expm((new * (1 + self.swing * np.cos(2 * np.pi * t)) / r0 + rest) / 400) @ year
            return np.log(np.abs(np.linalg.eigvals(year)).max())

        return brentq(growth, 0.03, 300, xtol=1e-9)
