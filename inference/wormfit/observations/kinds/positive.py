"""The kind of row `positive`: how many individuals or pools were examined, and how many tested positive.

The likelihood is binomial. With the parameter `clustering`, prevalence varies between samples and the likelihood is
beta-binomial. Pools with clustering are scored by `observations/pools.py`.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from wormfit.observations import pools
from wormfit.observations.arrays import Tensor
from wormfit.observations.kind import SMALLEST, Cells, Column, Objections, Sample
from wormfit.observations.row import Row
from wormfit.observations.share import LARGEST_SHARE, SHARE_COLUMNS, TEST, Share
from wormfit.spec.measures import Measure
from wormfit.spec.model_parts import Parameter


def _pool_sizes(sample: Sample) -> Float[np.ndarray, " rows"]:
    return np.array([float(row.pool_size or 1) for row in sample.rows])


def _is_clustered(sample: Sample) -> bool:
    """Return whether `clustering` is estimated, or is fixed above 0."""
    clustering = sample.parameters.get("clustering")
    return clustering is not None and bool(clustering.prior or clustering.value)


def _has_clustered_pools(sample: Sample) -> bool:
    """Return whether there are pools and clustering.

    If so, the likelihood's location is the prevalence behind the pools, and not the share that tests positive.
    """
    return _is_clustered(sample) and bool((_pool_sizes(sample) > 1).any())


def _beta_shapes(sample: Sample, mean: Tensor) -> tuple[Tensor, Tensor]:
    return pools.beta_shapes(mean, sample.value("clustering"))


def _earlier_in_group(sample: Sample) -> tuple[Int[np.ndarray, "rows earlier"], Float[np.ndarray, "rows earlier"]]:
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


def _conditional_beta_shapes(sample: Sample, mean: Tensor, positives: Tensor) -> tuple[Tensor, Tensor]:
    """Return the beta shapes of each row, given the `positives` in the earlier rows of its village.

    Those rows update the village's prevalence, and the odds of this row move in the same ratio. If the rows have one
    mean, the product of their likelihoods is exactly that of one beta-binomial draw for the whole village.
    """
    alpha, beta = _beta_shapes(sample, mean)
    indices, mask = _earlier_in_group(sample)
    if not mask.any():
        return alpha, beta

    def sum_earlier(values: Tensor) -> Tensor:
        return (values[..., indices] * mask).sum(axis=-1)

    examined, positive, is_first = sum_earlier(sample.sizes), sum_earlier(positives), 1 - mask[:, 0]
    expected = (sum_earlier(sample.sizes * mean) + is_first / 2) / (examined + is_first)
    expected = sample.xp.clip(expected, SMALLEST, LARGEST_SHARE)
    weight = alpha + beta
    alpha = alpha * (1 + positive / (weight * expected))
    beta = beta * (1 + (examined - positive) / (weight * (1 - expected)))
    scale = (weight + examined) / (alpha + beta)
    return alpha * scale, beta * scale


def _test_and_beta_shapes(sample: Sample, location: Float[np.ndarray, "draws rows"]) -> tuple[np.ndarray, np.ndarray]:
    """Return the test's sensitivity and specificity, and the beta shapes of the prevalence behind the pools."""
    test = np.array([np.broadcast_to(sample.setting(name), location.shape) for name in TEST])
    return test, np.array(_beta_shapes(sample, location))


class Positive(Share):
    """A number positive out of a number examined. `Kind` describes each method."""

    name, order, required = "positive", 1, ("examined", "positive")
    columns = (
        Column("examined", "whole", least=1, needs="positive"),
        Column("positive", "whole", needs="examined", in_percent="prevalence"),
        Column("pool_size", "whole", least=1, is_design=True),
        Column("sample_group", "whole", least=1),  # shared by a site's rows from one visit to one village
        *SHARE_COLUMNS,
    )

    def check_cells(self, cells: Cells) -> Objections:
        """Object to more positives than were examined, or to a useless test."""
        if cells["positive"] > cells["examined"]:
            yield (
                f"`positive` is {cells['positive']}, more than the {cells['examined']} `examined`.",
                "Correct the counts, or check whether the two columns are swapped.",
            )
        yield from super().check_cells(cells)

    def parameters(self, rows: Sequence[Row], measures: Sequence[Measure]) -> dict[str, Parameter | None]:
        """Return the test's parameters, and `clustering`, which is used only if the study gives it."""
        return {**super().parameters(rows, measures), "clustering": None}

    def size(self, row: Row) -> float:
        """Return the number of individuals or pools examined."""
        return float(row.examined)

    def location(self, sample: Sample, true_value: Tensor) -> Tensor:
        """Return the chance that an individual or pool tests positive, or for clustered pools the true prevalence."""
        xp, share = sample.xp, sample.xp.clip(true_value, 0.0, LARGEST_SHARE)
        if _has_clustered_pools(sample):
            return xp.maximum(share, SMALLEST)
        if any(row.pool_size for row in sample.rows):
            share = -xp.expm1(_pool_sizes(sample) * xp.log1p(-share))
        return self.apply_test(sample, share)

    def expected(self, sample: Sample, location: Float[np.ndarray, "draws rows"]) -> Float[np.ndarray, "draws rows"]:
        """Return the share expected to test positive, averaging over the beta prevalence of clustered pools."""
        from scipy.special import betaln

        if not _has_clustered_pools(sample):
            return location
        alpha, beta = _beta_shapes(sample, location)
        return np.asarray(
            self.apply_test(sample, -np.expm1(betaln(alpha, beta + _pool_sizes(sample)) - betaln(alpha, beta)))
        )

    def add_to_pymc(self, pm: ModuleType, name: str, sample: Sample, location: Tensor) -> None:
        """Add a binomial, a beta-binomial or the likelihood of clustered pools, as the rows require."""
        pt, observations = sample.xp, {"observed": sample.observed, "shape": (len(sample.rows),)}

        def logp(value: Tensor, examined: Tensor, pool: Tensor, *test_and_shapes: Tensor) -> Tensor:
            counts = pt.cast(value, "float64"), pt.cast(examined, "float64")
            return pools.clustered_log_likelihood(pt, pt, *counts, pool, test_and_shapes[:2], test_and_shapes[2:])

        def random(
            examined: Tensor, pool: Tensor, *test_and_shapes: Tensor, rng: Any = None, size: Any = None
        ) -> Tensor:
            return pools.draw_pools(rng, examined, pool, test_and_shapes[:2], test_and_shapes[2:], size)

        if _has_clustered_pools(sample):
            parts = sample.sizes, _pool_sizes(sample), *map(sample.setting, TEST), *_beta_shapes(sample, location)
            pm.CustomDist(name, *parts, logp=logp, random=random, dtype="int64", **observations)
        elif _is_clustered(sample):
            alpha, beta = _conditional_beta_shapes(sample, location, sample.observed)
            pm.BetaBinomial(name, n=sample.sizes, alpha=alpha, beta=beta, **observations)
        else:
            pm.Binomial(name, n=sample.sizes, p=location, **observations)

    def distribution(self, sample: Sample, location: Float[np.ndarray, "draws rows"]) -> Any:
        """Return the binomial or beta-binomial of each row alone. Clustered pools do not use this."""
        from scipy import stats

        examined = sample.sizes.astype(int)
        return (
            stats.betabinom(examined, *_beta_shapes(sample, location))
            if _is_clustered(sample)
            else stats.binom(examined, location)
        )

    def log_likelihood(
        self, sample: Sample, location: Float[np.ndarray, "draws rows"]
    ) -> Float[np.ndarray, "draws rows"]:
        """Score each row, given any earlier rows from the same visit to a village."""
        from scipy import special, stats

        if _is_clustered(sample) and not _has_clustered_pools(sample):
            alpha, beta = _conditional_beta_shapes(sample, location, sample.observed)
            return np.asarray(stats.betabinom.logpmf(sample.observed, sample.sizes.astype(int), alpha, beta))
        if not _has_clustered_pools(sample):
            return super().log_likelihood(sample, location)
        test, shapes = _test_and_beta_shapes(sample, location)
        counts = sample.observed, sample.sizes, _pool_sizes(sample)
        parts = np.array_split(np.arange(len(location)), -(-location.size // 5000))  # each value takes many nodes
        return np.vstack(
            [pools.clustered_log_likelihood(np, special, *counts, test[:, part], shapes[:, part]) for part in parts]
        )

    def simulate(
        self, sample: Sample, location: Float[np.ndarray, "draws rows"], random: np.random.Generator
    ) -> Float[np.ndarray, "draws rows"]:
        """Simulate the numbers positive. Clustered rows from one visit to a village are drawn one after another."""
        if _has_clustered_pools(sample):
            test_and_shapes = _test_and_beta_shapes(sample, location)
            return np.asarray(pools.draw_pools(random, sample.sizes, _pool_sizes(sample), *test_and_shapes))
        counts = super().simulate(sample, location, random)
        if not _is_clustered(sample):
            return counts
        _, is_earlier = _earlier_in_group(sample)
        turns = is_earlier.sum(axis=1)
        for turn in range(1, int(turns.max()) + 1):
            shares = random.beta(*_conditional_beta_shapes(sample, location, counts))
            counts = np.where(turns == turn, random.binomial(sample.sizes.astype(int), shares), counts)
        return counts

    def likelihood_in_words(self, sample: Sample) -> str:
        """Name the binomial or beta-binomial likelihood."""
        family = "beta-binomial" if _is_clustered(sample) and not _has_clustered_pools(sample) else "binomial"
        return f"a {family} likelihood for the numbers positive"

    def allowances(self, sample: Sample) -> list[str]:
        """Add pooling to the allowances of a `Share`, if any row has pools."""
        if not any(row.pool_size for row in sample.rows):
            return super().allowances(sample)
        behind = ", with a beta prevalence behind them" if _has_clustered_pools(sample) else ""
        return [*super().allowances(sample), f"pooled samples{behind}"]

    def label_parts(self, row: Row) -> list[str]:
        """Give the size of a row's pools, if it has any."""
        return [f"pools of {row.pool_size}"] if row.pool_size else []

    def describe_rows(self, rows: Sequence[Row]) -> str:
        """Give the total positive and the total examined."""
        return f"{sum(row.positive for row in rows):,} of {sum(row.examined for row in rows):,} positive"

    def describe_row(self, row: Row) -> str:
        """Give a row's counts, as in "11 of 393"."""
        return f"{row.positive:,} of {row.examined:,}"


KIND = Positive()
