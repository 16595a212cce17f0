"""A run's effects, in words, a forest plot and tables."""

from collections.abc import Iterator

import numpy as np

from wormfit.bayes.model.effects import Effect
from wormfit.findings import about_assumptions
from wormfit.report.figures import canvas
from wormfit.report.figures.canvas import Picture, styled
from wormfit.report.pages.page import Block, Bullets, Fold, Table
from wormfit.report.results import Results
from wormfit.wording import estimate, figure, listed, span

_MOST_LEVELS = 60  # of one group, in a table


def _shown(results: Results) -> list[Effect]:
    return list(results.problem.effects) if results.problem.study.formulas and "ratios" in results.summary else []


def _change(effect: Effect, term: str) -> tuple[str, str]:
    """What a term compares with what."""
    changes, references = [], []
    for name, level in effect.design.columns[term]:
        coding = effect.design.codings[name]
        changes.append(f"{name} is {level}" if level else f"{name} is {figure(coding.sd)} higher")
        references.append(coding.levels[0] if level else f"its mean of {figure(coding.mean)}")
    return listed(changes), listed(references)


def in_words(results: Results) -> list[str]:
    found = []
    for effect in _shown(results):
        for term, ratio in results.summary["ratios"][effect.quantity].items():
            change, reference = _change(effect, term)
            unclear = "; the data do not show which way" if ratio["low"] < 1 < ratio["high"] else ""
            found.append(
                f"Where {change}, {effect.target} is {figure(ratio['median'])} times that at {reference} "
                f"(95% interval {span(ratio)}{unclear})."
            )
    return found


@styled()
def _forest(results: Results, effect: Effect, number: int) -> Picture:
    ratios = results.summary["ratios"][effect.quantity]
    median, low, high = (np.array([x[end] for x in ratios.values()]) for end in ("median", "low", "high"))
    drawn, (axis,) = canvas.new_figure(1.1 + 0.45 * len(ratios))
    axis.errorbar(
        median, range(len(ratios)), xerr=[median - low, high - median], fmt="o", color=canvas.BLUE, elinewidth=2
    )
    axis.axvline(1, color="black", linestyle=":", linewidth=1)
    canvas.label_rows(axis, ["{}, against {}".format(*_change(effect, term)) for term in ratios], 32)
    if low.min() > 0:
        canvas.log_scale(axis)
    axis.set_xlabel(f"Ratio of {effect.target}")
    caption = f"Each effect on {effect.target} as a ratio, with its 95% interval. The dotted line is no difference."
    alt = f"A forest plot of the effects on {effect.target}: {listed(ratios)}."
    return Picture("effects" if number == 1 else f"effects-{number}", drawn, alt, caption)


def section(results: Results) -> Iterator[Block]:
    if not (effects := _shown(results)):
        return
    summary = results.summary
    if sentences := in_words(results):
        yield Bullets(sentences)
        caveat = about_assumptions.effect_is_association()
        yield f"Each ratio has the other terms at their reference levels or means, in an average group. {caveat}"
    for number, effect in enumerate(effects, 1):
        name = effect.quantity
        if effect.design.columns:
            yield _forest(results, effect, number)
        ratios = {term: estimate(x) for term, x in summary["ratios"][name].items()}
        rows = [[term, estimate(x), ratios.get(term, "")] for term, x in summary["effects"][name].items()]
        scale = summary["formulas"][name]["scale"]
        caption = f"{name} ~ {effect.formula.text}. A number's coefficient is for one standard deviation of it."
        yield Table(["Term", f"Added to {scale}", "Ratio"], rows, caption)
        for group, levels in summary["by_group"][name].items():
            rows = [[level, estimate(x)] for level, x in levels.items()]
            cut = f" The first {_MOST_LEVELS} of {len(rows):,}; summary.json has all." * (len(rows) > _MOST_LEVELS)
            caption = f"{name} for each {group}, with the other terms at their references.{cut}"
            table = Table([group, name], rows[:_MOST_LEVELS], caption)
            yield table if len(rows) <= 8 else Fold(f"{name} for each {group}", [table])
