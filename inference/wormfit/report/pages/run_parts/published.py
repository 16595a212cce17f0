"""The part of a run's report that compares the fit with published figures that were not fitted."""

from collections.abc import Iterator

from wormfit.report.pages.page import Block, TableBlock
from wormfit.report.results import Results
from wormfit.types import StoredPublished, StoredPublishedSite
from wormfit.wording import listed, percent

_AGREES = "agrees"
_HIGHER = "disagrees: the published share is higher"
_LOWER = "disagrees: the published share is lower"


def published_blocks(results: Results) -> Iterator[Block]:
    """Yield, for each published figure, a statement of whether the model agrees with it, and a table by site."""
    for figure in results.summary.get("published", ()):
        sentences = [
            f"The fit was compared with published data on {figure['meaning']}, which it did not use. They show "
            f"{figure['positive']:,} of {figure['examined']:,}, or {percent(figure['share'])} (exact 95% confidence "
            f"interval {percent(figure['low'])} to {percent(figure['high'])}). Source: {figure['source'].rstrip('.')}.",
            *_verdict_sentences(results, figure),
        ]
        yield " ".join(sentences)
        if figure["note"]:
            yield figure["note"]
        if figure["fitted"]:
            yield _comparison_table(results, figure)


def _verdict(figure: StoredPublished, fitted: StoredPublishedSite) -> str:
    if fitted["agrees"]:
        return _AGREES
    return _HIGHER if figure["positive"] > fitted["predicted_high"] else _LOWER


def _verdict_sentences(results: Results, figure: StoredPublished) -> Iterator[str]:
    """Yield one sentence for each verdict that any site has, naming those sites."""
    wordings = {
        _AGREES: "The model agrees with this figure{}.",
        _HIGHER: "The model disagrees with this figure{}: the published share is higher than the model predicts.",
        _LOWER: "The model disagrees with this figure{}: the published share is lower than the model predicts.",
    }
    for verdict, wording in wordings.items():
        if sites := [site for site, fitted in figure["fitted"].items() if _verdict(figure, fitted) == verdict]:
            places = listed(filter(None, map(results.place, sites)))
            yield wording.format(f" at {places}" if places else "")


def _comparison_table(results: Results, figure: StoredPublished) -> TableBlock:
    """Return each site's fitted share and predicted count, beside the published ones."""
    published_share = f"{percent(figure['share'])} ({percent(figure['low'])} to {percent(figure['high'])})"
    rows = [
        [
            results.place(site),
            fitted["as_of"] or "",
            f"{percent(fitted['median'])} ({percent(fitted['low'])} to {percent(fitted['high'])})",
            published_share,
            f"{fitted['predicted_low']:,} to {fitted['predicted_high']:,}",
            f"{figure['positive']:,}",
            _verdict(figure, fitted),
        ]
        for site, fitted in figure["fitted"].items()
    ]
    is_mean = any(fitted["is_mean"] for fitted in figure["fitted"].values())
    headings = [
        "Site",
        "When",
        "Model's share, mean over a year" if is_mean else "Model's share",
        "Published share",
        f"Predicted positives of {figure['examined']:,}",
        "Published positives",
        "Verdict",
    ]
    caption = (
        "All intervals are 95%. The model agrees if the published count is within the predicted range, which allows "
        "for the model's uncertainty and for chance in sampling. Agreement with a wide range is weak evidence."
    )
    return TableBlock(headings, rows, caption, "summary.json")
