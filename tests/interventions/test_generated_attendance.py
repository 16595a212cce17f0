"""Generated models with `who`, `never_treated` and `adherence`, against many groups written out in SciPy."""

from itertools import pairwise

import numpy as np
import pytest
import tomli_w
from scipy import stats
from scipy.integrate import solve_ivp

import wormfit
from examples import in_processes
from stratified import StratifiedModel


class WithAttendance(StratifiedModel):
    """The state has a column for each group. A host's entry is what it would be were every host of that group."""

    def __init__(self, seed):
        super().__init__(seed)
        self.never = self.size(0.02, 0.1) if self.has("never_treated", 0.6) else 0.0
        self.rho = self.size(0.1, 0.6) if self.has("adherence", 0.6) else 0.0
        self.document["events"]["dose"]["reach"] = "cover"
        self.document["attendance"] = {x: y for x, y in (("never_treated", self.never), ("adherence", self.rho)) if y}
        who, self.first_age, self.treated_herds = {}, 0, range(len(self.herds))
        if "age" in self.strata and self.has("by age", 0.6):
            self.first_age = int(self.random.integers(1, len(self.ages)))
            who["age"] = f"{self.breaks[self.first_age]}+"
        if "herd" in self.strata and self.has("by herd", 0.6):
            self.treated_herds = range(1, len(self.herds))
            who["herd"] = self.herds[1:]
        self.document["rounds"] = [{"first": 0.4, "every": 1, "who": who}]
        edges = np.linspace(0, 1, 301) ** 2
        self.ranks, self.shares = (edges[1:] + edges[:-1]) / 2, np.append(self.never, np.diff(edges) * (1 - self.never))

    def chances(self, coverage):
        mean, size = coverage / (1 - self.never), 1 / (self.rho or 1) - 1
        return np.append(0, stats.beta.ppf(self.ranks, mean * size, (1 - mean) * size) if self.rho else [mean] * 300)

    def by_group(self, t, vector):
        state_by_group = dict(zip(self.start, vector.reshape(len(self.start), -1), strict=True))
        whole, change = (
            {key: x @ self.shares for key, x in state_by_group.items()},
            dict.fromkeys([None, *state_by_group], 0 * self.shares),
        )
        for source, target, rate, _ in self.flows(state_by_group if "worms" in self.traits else whole, t):
            if len(source or target) == 1:
                rate = np.sum(rate * self.shares)
            elif source and "worms" not in self.traits:
                rate = rate * state_by_group[source] / whole[source]
            change[source] = change[source] - rate
            change[target] = change[target] + rate
        return np.concatenate([change[key] for key in state_by_group])

    def at(self, until):
        state, place = np.outer(list(self.start.values()), 1 + 0 * self.shares), list(self.start).index
        for start, end in pairwise([0, *np.arange(0.4, until, 1), until]):
            for source, target, coverage in self.moves if start else ():
                if source[1] >= self.first_age and source[2] in self.treated_herds:
                    moved = self.chances(coverage) * state[place(source)]
                    state[place(source)] -= moved
                    if target:
                        state[place(target)] += moved
            state = solve_ivp(self.by_group, (start, end), state.ravel(), rtol=1e-8, atol=1e-9).y[:, -1]
            state = state.reshape(len(self.start), -1)
        return self.labelled(state @ self.shares)


def check_against_scipy(seed, folder):
    """Compare one generated model with SciPy."""
    generated, path = WithAttendance(seed), folder / f"{seed}.toml"
    path.write_text(tomli_w.dumps(generated.document))
    last, expected = wormfit.simulate(path, 4.0, every=1).iloc[-1], generated.at(4.0)
    tolerance = 0.01 if generated.rho else 1e-5
    assert dict(last[list(expected)]) == pytest.approx(expected, rel=tolerance, abs=1e-6), (seed, generated.traits)


@pytest.mark.slow
def test_one_generated_model_agrees_with_scipy(tmp_path):
    check_against_scipy(0, tmp_path)


@pytest.mark.validate
def test_thirty_generated_models_agree_with_scipy(tmp_path):
    jobs = in_processes(check_against_scipy, range(30), tmp_path)
    assert not {seed: repr(job.exception())[:400] for seed, job in enumerate(jobs) if job.exception()}
