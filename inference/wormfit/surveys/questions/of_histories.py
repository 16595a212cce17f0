"""The questions about treatment that a history or a survey can leave open, each with its answers."""

QUESTIONS: dict[str, tuple[str, ...]] = {
    "timing": ("before", "after", "throughout"),  # of a survey whose dates overlap those of a round
    "no-rounds": ("untreated",),  # a surveyed site that has no round
    "test": (),  # the measure of the model that a named test detects
    "other-places": ("unsurveyed",),  # a place whose name is nearly that of a surveyed site
    "unreported": ("no-round", "round"),  # a row that does not say whether anybody was treated
    "coverage-unit": ("percent", "fraction"),
    "coverage-of": (),  # a range of ages, "all", "population" or "school-age"
    "over-100": ("full", "model"),  # the coverage to use in place of one above 100%
    "twice-yearly": ("two-rounds", "one-round"),
    "earlier-rounds": (),  # "ignore", "yearly", or the coverage of yearly rounds
    "age-max": ("included", "excluded"),
}
