"""The parts of a run's report that say how transmission changed over time."""

from collections.abc import Iterator

import numpy as np

from wormfit.bayes.by_period import reported_periods
from wormfit.bayes.intervals import interval
from wormfit.report.figures.period_figures import draw_r0_by_period
from wormfit.report.pages.page import Block, Fold, TableBlock
from wormfit.report.pages.run_parts.phrases import at_site_phrase, first_sites_note
from wormfit.report.results import SITES_SHOWN, Results
from wormfit.wording import chance, estimate, figure, span

_UNFOLDED_ROWS, _MOST_ROWS = 15, 600  # of the table


def r0_by_period_table(results: Results, most_rows: int | None = None) -> TableBlock | None:
    """Return a table of R0 in each period at each site, or None if transmission does not change."""
    rows = [
        [results.problem.observations.site_label(site), period, estimate(r0), chance(r0["probability_below_1"])]
        for site, by_period in results.summary.get("R0_by_period", {}).items()
        for period, r0 in by_period.items()
    ]
    if not rows:
        return None
    caption = "Medians and 95% intervals."
    if len(rows[:most_rows]) < len(rows):
        caption += f" These are the first {most_rows} of {len(rows):,} rows."
    return TableBlock(["Site", "Period", "R0", "Chance that R0 was below 1"], rows[:most_rows], caption, "summary.json")


def over_time_section(results: Results) -> Iterator[Block]:
    """Yield the figure and the table of R0 by period, or nothing if the run has none."""
    if not (table := r0_by_period_table(results, _MOST_ROWS)):
        return
    season = " It allows for the season, and so does not rise and fall with it." if results.problem.model.period else ""
    treatment = " It leaves out the rounds of treatment." if results.problem.is_treated else ""
    yield (
        f"The R0 of a period is what R0 would be if that period's conditions lasted.{season}{treatment} The data show "
        "a change only once the infections that it causes or prevents have been observed, so the latest periods are "
        "less certain."
    )
    yield draw_r0_by_period(results)
    yield table if len(table.rows) <= _UNFOLDED_ROWS else Fold("R0 in each period", [table])


def answer_change(results: Results) -> str:
    """Compare R0 at the last observation with R0 in the period of the first, at each of the first sites."""
    problem, sentences = results.problem, []
    periods, group = reported_periods(problem.space), results.tree["by_period"]
    r0 = group["R0"].values.reshape(-1, *group["R0"].shape[2:])
    for index, site in enumerate(problem.design.sites[:SITES_SHOWN]):
        spans = problem.design.spans[problem.design.site_of_row == index]
        first = int(np.searchsorted(periods.spans[:, 0], spans.min(), "right")) - 1
        last = max(int(np.searchsorted(periods.spans[:, 0], spans.max())) - 1, 0)
        first = first if first < last else 0
        earlier, later = (interval(r0[:, index, period]) for period in (first, last))
        fell = float(np.mean(r0[:, index, last] < r0[:, index, first]))
        names = [_period_in_words(results, periods.labels[period]) for period in (first, last)]
        sentences.append(
            f"R0{at_site_phrase(results, site)} was {figure(earlier['median'])} ({span(earlier)}) {names[0]}, and "
            f"{figure(later['median'])} ({span(later)}) {names[1]}. The chance that it "
            f"{'fell' if fell >= 0.5 else 'rose'} is {chance(max(fell, 1 - fell))}."
        )
    return " ".join(sentences) + first_sites_note(results, len(sentences))


def _period_in_words(results: Results, label: str) -> str:
    """Return a phrase such as "in 2015". A label that is a day or a model time gives only the period's start."""
    if results.problem.clock.origin is None:
        return f"in the period from time {label}"
    return f"in the period from {label}" if label.count("-") == 2 else f"in {label}"
