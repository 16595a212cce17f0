"""Individuals or pools examined, and how many were positive."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from wormfit.observations import pools
from wormfit.observations.kind import SMALLEST, Cells, Column, Problems, Sample
from wormfit.observations.row import Row
from wormfit.observations.share import LARGEST_SHARE, SHARE_COLUMNS, TEST, Share
from wormfit.spec.measures import Measure
from wormfit.spec.model import Parameter


def _pool_sizes(sample: Sample) -> np.ndarray:
    return np.array([float(row.pool_size or 1) for row in sample.rows])


def _is_clustered(sample: Sample) -> bool:
    clustering = sample.parameters.get("clustering")
    return clustering is not None and bool(clustering.prior or clustering.value)


def _has_clustered_pools(sample: Sample) -> bool:
    """If so, the likelihood's location is the prevalence behind the pools, and not the share that tests positive."""
    return _is_clustered(sample) and bool((_pool_sizes(sample) > 1).any())


def _shapes(sample: Sample, mean: Any) -> tuple[Any, Any]:
    return pools.beta_shapes(mean, sample.value("clustering"))


def _earlier_in_group(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each row, the indices of the earlier rows of its `sample_group`, and a mask for the padding."""
    groups: dict[tuple[str, int], list[int]] = {}
    earlier = []
    for index, row in enumerate(sample.rows):
        members = groups.setdefault((row.site, row.sample_group), []) if row.sample_group else []
        earlier.append(list(members))
        members.append(index)
    mask = np.arange(max(map(len, earlier))) < np.array([len(members) for members in earlier])[:, None]
    indices = np.zeros(mask.shape, int)
    indices[mask] = [index for members in earlier for index in members]
    return indices, mask.astype(float)


def _shapes_in_turn(sample: Sample, mean: Any, positives: Any) -> tuple[Any, Any]:
    """Return the beta shapes of each row, given the `positives` in the earlier rows of its village.

    Those rows update the village's prevalence, and the odds of this row move in the same ratio. If the rows have one
    mean, the product of their likelihoods is exactly that of one beta-binomial draw for the whole village.
    """
    alpha, beta = _shapes(sample, mean)
    indices, mask = _earlier_in_group(sample)
    if not mask.any():
        return alpha, beta

    def earlier(values: Any) -> Any:
        return (values[..., indices] * mask).sum(axis=-1)

    examined, seen, is_first = earlier(sample.sizes), earlier(positives), 1 - mask[:, 0]
    expected = (earlier(sample.sizes * mean) + is_first / 2) / (examined + is_first)
    expected = sample.xp.clip(expected, SMALLEST, LARGEST_SHARE)
    weight = alpha + beta
    alpha = alpha * (1 + seen / (weight * expected))
    beta = beta * (1 + (examined - seen) / (weight * (1 - expected)))
    scale = (weight + examined) / (alpha + beta)
    return alpha * scale, beta * scale


def _behind_pools(sample: Sample, location: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The test, and the shapes of the prevalence."""
    test = np.array([np.broadcast_to(sample.setting(name), location.shape) for name in TEST])
    return test, np.array(_shapes(sample, location))


class Positive(Share):
    name, order, required = "positive", 1, ("examined", "positive")
    columns = (
        Column("examined", "whole", least=1, needs="positive"),
        Column("positive", "whole", needs="examined", in_percent="prevalence"),
        Column("pool_size", "whole", least=1, is_design=True),
        Column("sample_group", "whole", least=1),  # shared by a site's rows from one visit to one village
        *SHARE_COLUMNS,
    )

    def problems(self, cells: Cells) -> Problems:
        if cells["positive"] > cells["examined"]:
            yield (
                f"`positive` is {cells['positive']}, more than the {cells['examined']} `examined`.",
                "Correct the counts, or check whether the two columns are swapped.",
            )
        yield from super().problems(cells)

    def parameters(self, rows: Sequence[Row], measures: Sequence[Measure]) -> dict[str, Parameter | None]:
        return {**super().parameters(rows, measures), "clustering": None}

    def size(self, row: Row) -> float:
        return float(row.examined)

    def location(self, sample: Sample, true: Any) -> Any:
        xp, share = sample.xp, sample.xp.clip(true, 0.0, LARGEST_SHARE)
        if _has_clustered_pools(sample):
            return xp.maximum(share, SMALLEST)
        if any(row.pool_size for row in sample.rows):
            share = -xp.expm1(_pool_sizes(sample) * xp.log1p(-share))
        return self.tested(sample, share)

    def expected(self, sample: Sample, location: np.ndarray) -> np.ndarray:
        from scipy.special import betaln

        if not _has_clustered_pools(sample):
            return location
        alpha, beta = _shapes(sample, location)
        return np.asarray(
            self.tested(sample, -np.expm1(betaln(alpha, beta + _pool_sizes(sample)) - betaln(alpha, beta)))
        )

    def add_to_pymc(self, pm: Any, name: str, sample: Sample, location: Any) -> None:
        pt, seen = sample.xp, {"observed": sample.observed, "shape": (len(sample.rows),)}

        def logp(value: Any, examined: Any, pool: Any, *rest: Any) -> Any:
            counts = pt.cast(value, "float64"), pt.cast(examined, "float64")
            return pools.clustered_pools(pt, pt, *counts, pool, rest[:2], rest[2:])

        def random(examined: Any, pool: Any, *rest: Any, rng: Any = None, size: Any = None) -> Any:
            return pools.draw_pools(rng, examined, pool, rest[:2], rest[2:], size)

        if _has_clustered_pools(sample):
            parts = sample.sizes, _pool_sizes(sample), *map(sample.setting, TEST), *_shapes(sample, location)
            pm.CustomDist(name, *parts, logp=logp, random=random, dtype="int64", **seen)
        elif _is_clustered(sample):
            alpha, beta = _shapes_in_turn(sample, location, sample.observed)
            pm.BetaBinomial(name, n=sample.sizes, alpha=alpha, beta=beta, **seen)
        else:
            pm.Binomial(name, n=sample.sizes, p=location, **seen)

    def distribution(self, sample: Sample, location: np.ndarray) -> Any:
        from scipy import stats

        examined = sample.sizes.astype(int)
        return (
            stats.betabinom(examined, *_shapes(sample, location))
            if _is_clustered(sample)
            else stats.binom(examined, location)
        )

    def log_likelihood(self, sample: Sample, location: np.ndarray) -> np.ndarray:
        from scipy import special, stats

        if _is_clustered(sample) and not _has_clustered_pools(sample):
            alpha, beta = _shapes_in_turn(sample, location, sample.observed)
            return np.asarray(stats.betabinom.logpmf(sample.observed, sample.sizes.astype(int), alpha, beta))
        if not _has_clustered_pools(sample):
            return super().log_likelihood(sample, location)
        (test, shapes), counts = _behind_pools(sample, location), (sample.observed, sample.sizes, _pool_sizes(sample))
        parts = np.array_split(np.arange(len(location)), -(-location.size // 5000))  # each value takes many nodes
        return np.vstack([pools.clustered_pools(np, special, *counts, test[:, x], shapes[:, x]) for x in parts])

    def simulate(self, sample: Sample, location: np.ndarray, random: np.random.Generator) -> np.ndarray:
        if _has_clustered_pools(sample):
            behind = _behind_pools(sample, location)
            return np.asarray(pools.draw_pools(random, sample.sizes, _pool_sizes(sample), *behind))
        counts, turns = super().simulate(sample, location, random), _earlier_in_group(sample)[1].sum(axis=1)
        for turn in range(1, int(turns.max()) + 1) if _is_clustered(sample) else ():
            shares = random.beta(*_shapes_in_turn(sample, location, counts))
            counts = np.where(turns == turn, random.binomial(sample.sizes.astype(int), shares), counts)
        return counts

    def likelihood_in_words(self, sample: Sample) -> str:
        family = "beta-binomial" if _is_clustered(sample) and not _has_clustered_pools(sample) else "binomial"
        return f"a {family} likelihood for the numbers positive"

    def allowances(self, sample: Sample) -> list[str]:
        if not any(row.pool_size for row in sample.rows):
            return super().allowances(sample)
        behind = ", with a beta prevalence behind them" if _has_clustered_pools(sample) else ""
        return [*super().allowances(sample), f"pooled samples{behind}"]

    def label_parts(self, row: Row) -> list[str]:
        return [f"pools of {row.pool_size}"] if row.pool_size else []

    def in_all(self, rows: Sequence[Row]) -> str:
        return f"{sum(row.positive for row in rows):,} of {sum(row.examined for row in rows):,} positive"

    def in_words(self, row: Row) -> str:
        return f"{row.positive:,} of {row.examined:,}"


KIND = Positive()
