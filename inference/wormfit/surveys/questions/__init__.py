"""The questions that a table can leave open. `--assume NAME=ANSWER` answers one for the whole file."""

from collections.abc import Mapping

from wormfit.errors import require_known
from wormfit.surveys.questions import of_histories, of_surveys

QUESTIONS = of_surveys.QUESTIONS | of_histories.QUESTIONS


def require_known_answers(answers: Mapping[str, str]) -> None:
    """Refuse an unknown question or answer. A question that lists no answers checks its own when it is asked."""
    for name, answer in answers.items():
        require_known("--assume", "question", name, QUESTIONS)
        if QUESTIONS[name]:
            require_known(f"--assume {name}", "answer", answer, QUESTIONS[name])
