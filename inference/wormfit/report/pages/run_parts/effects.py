"""The section of a run's report on effects: how covariates in a formula change R0 or a parameter."""

from collections.abc import Iterator

import numpy as np

from wormfit.bayes.unknowns.effects import FIELD_RANGE, Effect, FormulaTerms
from wormfit.findings import about_assumptions
from wormfit.report.figures import canvas
from wormfit.report.figures.canvas import Picture, styled
from wormfit.report.pages.page import Block, Bullets, Fold, TableBlock
from wormfit.report.results import Results
from wormfit.wording import estimate, figure, listed, span

_MOST_LEVELS = 60  # of one group, in a table
FIELD_MEANING = (
    "sd(gp) is the standard deviation of the spatial effect. range(gp) is the distance, in km, at which the "
    "correlation between two places falls to 0.37."
)


def _reported_quantities(results: Results) -> list[str]:
    """Return the quantities that have formulas, if the study has its own and the run has stored their ratios."""
    return list(results.summary.get("ratios", ())) if results.problem.study.formulas else []


def _part_with(results: Results, quantity: str, term: str) -> FormulaTerms:
    """Return the part of a quantity's formula that holds a term: its effect between sites, or its change over time."""
    return next(x for x in results.problem.space.formula_terms if x.quantity == quantity and term in x.terms)


def _subject(part: FormulaTerms) -> str:
    """Name what a part of a formula multiplies, which between sites may be another form of R0."""
    return part.target if isinstance(part, Effect) else part.quantity


def _describe_contrast(part: FormulaTerms, term: str) -> tuple[str, str]:
    """Return what a term of a formula compares, such as ("land is wet", "dry")."""
    changes, references = [], []
    for name, level in part.columns.factors[term]:
        coding = part.columns.codings[name]
        changes.append(f"{name} is {level}" if level else f"{name} is {figure(coding.sd)} higher")
        references.append(coding.levels[0] if level else f"its mean of {figure(coding.mean)}")
    return listed(changes), listed(references)


def effect_sentences(results: Results) -> list[str]:
    """Return a sentence for each term of each formula, with its ratio and 95% interval."""
    sentences = []
    for quantity in _reported_quantities(results):
        for term, ratio in results.summary["ratios"][quantity].items():
            part = _part_with(results, quantity, term)
            change, reference = _describe_contrast(part, term)
            unclear = "; the data do not show which way" if ratio["low"] < 1 < ratio["high"] else ""
            sentences.append(
                f"{'Where' if isinstance(part, Effect) else 'When'} {change}, {_subject(part)} is "
                f"{figure(ratio['median'])} times that at {reference} (95% interval {span(ratio)}{unclear})."
            )
    return sentences


@styled()
def _draw_forest_plot(results: Results, quantity: str, number: int) -> Picture:
    """Draw one formula's ratios with their intervals. `number` counts the formulas from 1, and names the file."""
    ratios = results.summary["ratios"][quantity]
    parts = {term: _part_with(results, quantity, term) for term in ratios}
    subject = listed(dict.fromkeys(map(_subject, parts.values())))
    median, low, high = (np.array([ratio[end] for ratio in ratios.values()]) for end in ("median", "low", "high"))
    picture_figure, (axis,) = canvas.new_figure(1.1 + 0.45 * len(ratios))
    axis.errorbar(
        median, range(len(ratios)), xerr=[median - low, high - median], fmt="o", color=canvas.BLUE, elinewidth=2
    )
    axis.axvline(1, color="black", linestyle=":", linewidth=1)
    canvas.label_rows(axis, [", against ".join(_describe_contrast(part, term)) for term, part in parts.items()], 32)
    if low.min() > 0:
        canvas.log_scale(axis)
    axis.set_xlabel(f"Ratio of {subject}")
    caption = f"Each effect on {subject} as a ratio, with its 95% interval. The dotted line is no difference."
    alt = f"A forest plot of the effects on {subject}: {listed(ratios)}."
    return Picture("effects" if number == 1 else f"effects-{number}", picture_figure, alt, caption)


def effects_section(results: Results) -> Iterator[Block]:
    """Yield the section's blocks, or nothing if the study has no formulas."""
    summary = results.summary
    if sentences := effect_sentences(results):
        yield Bullets(sentences)
        caveat = about_assumptions.effect_is_association()
        yield f"Each ratio has the other terms at their reference levels or means, in an average group. {caveat}"
    for number, name in enumerate(_reported_quantities(results), 1):
        if summary["ratios"][name]:
            yield _draw_forest_plot(results, name, number)
        ratios = {term: estimate(interval) for term, interval in summary["ratios"][name].items()}
        rows = [[term, estimate(interval), ratios.get(term, "")] for term, interval in summary["effects"][name].items()]
        scale = summary["formulas"][name]["scale"]
        caption = f"{name} ~ {summary['formulas'][name]['formula']}."
        if ratios:
            caption += " A number's coefficient is for one standard deviation of it."
        if any(change.walks for change in results.problem.space.changes if change.quantity == name):
            caption += " sd(rw) is the standard deviation of the random step from one period to the next."
        if FIELD_RANGE in summary["effects"][name]:
            caption += f" {FIELD_MEANING}"
        yield TableBlock(["Term", f"Added to {scale}", "Ratio"], rows, caption)
        for group, levels in summary["by_group"][name].items():
            rows = [[level, estimate(interval)] for level, interval in levels.items()]
            caption = f"{name} for each {group}, with the other terms at their references."
            if len(rows) > _MOST_LEVELS:
                caption += f" The first {_MOST_LEVELS} of {len(rows):,}; summary.json has all."
            table = TableBlock([group, name], rows[:_MOST_LEVELS], caption)
            yield table if len(rows) <= 8 else Fold(f"{name} for each {group}", [table])
