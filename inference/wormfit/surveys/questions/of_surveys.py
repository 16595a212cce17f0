"""The questions that a survey can leave open."""

# Each question's answers, with when each is right. The first is what a stored table means.
ANSWERS = {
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
}
QUESTIONS: dict[str, tuple[str, ...]] = {name: tuple(answers) for name, answers in ANSWERS.items()} | {"time-zone": ()}
