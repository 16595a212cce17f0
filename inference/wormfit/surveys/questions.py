"""The questions that a table can leave open. The option `assume` answers each for the whole file."""

from wormfit.errors import Offer, offer

# Each question's answers, with when each is right. `Options.answer` gives a stored table the first.
# A question that lists no answers checks its own when it is asked.
ANSWERS: dict[str, dict[str, str]] = {
    "hidden-rows": {"keep": "they belong to the table", "drop": "only the rows in view are wanted"},
    "rejected-rows": {"drop": "those rows are not to be used"},
    "repeats": {"keep": "each is a separate observation", "drop": "they were entered twice"},
    "totals": {"keep": "they are observations of their own", "drop": "they are totals"},
    "same-name": {"one-place": "each name is one place", "different-places": "they are different places"},
    "age-unit": {unit: f"they are {unit}" for unit in ("years", "months", "weeks", "days")},
    "short-years": {"calendar": "they are years from 1950 to 2049"},
    "weeks": {
        "from-monday": "weeks start on Monday",
        "from-sunday": "they are epidemiological weeks, which start on Sunday",
        "from-january-1": "week 1 starts on 1 January",
    },
    "shares": {"nearest-count": "the nearest whole number of positives will do"},
    "blank-settings": {"default": "a blank stands for the study's value, or else for 1"},
    "blank-cases": {"unknown": "a blank is not known", "zero": "a blank is no cases"},
    "numbered-counts": {"slides": "they are slides or samples of one time"},
    "first-cases": {"usual-length": "it covers as long as the next rows do"},
    "long-gaps": {"since-last": "it has all the cases since the row before"},
    "falling-totals": {"corrections": "each fall corrects the totals before it"},
    "time-zone": {},
    # About treatment, in a history or a survey.
    "timing": {  # of a survey whose dates overlap those of a round
        "before": "surveys came before their round",
        "after": "surveys came after their round",
        "throughout": "sampling went on throughout each survey's dates",
    },
    "no-rounds": {"untreated": "the sites with no row were never treated"},
    "test": {},  # the measure of the model that a named test detects
    "other-places": {"unsurveyed": "such places were not surveyed"},
    "unreported": {"no-round": "unreported years had no round", "round": "unreported years had a round"},
    "called-off": {"no-round": "such rounds did not take place"},
    "coverage-unit": {"percent": "they are all percentages", "fraction": "they are all shares"},
    "coverage-of": {},  # a range of ages, "all", "population" or "school-age"
    "over-100": {"full": "such rounds reached everybody", "model": "the model's coverage is a better estimate"},
    "twice-yearly": {"two-rounds": "such years had two rounds", "one-round": "such years had one round"},
    "earlier-rounds": {},  # "ignore", "yearly", or the coverage of yearly rounds
    "age-max": {"included": "they are included", "excluded": "they are excluded"},
    # About an input.
    "gaps": {"bridge": "the values on either side can stand in for them"},
}


def answers_to(question: str, *ruled_out: str, is_guess: bool = False) -> list[Offer]:
    """Return an offer of each answer to a question, except those that are ruled out."""
    answers = ANSWERS[question].items()
    return [
        offer(when, is_guess=is_guess, assume={question: answer}) for answer, when in answers if answer not in ruled_out
    ]
