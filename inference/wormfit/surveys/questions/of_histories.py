"""The questions about treatment that a history or a survey can leave open, each with its answers."""

QUESTIONS: dict[str, tuple[str, ...]] = {}
