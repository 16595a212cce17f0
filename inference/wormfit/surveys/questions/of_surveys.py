"""The questions that a survey can leave open, each with its answers."""

QUESTIONS: dict[str, tuple[str, ...]] = {}
