"""The public function `reproduce`, which repeats the analyses that a paper file describes."""

from wormfit.runs.inputs import generator
from wormfit.serialise import json_text, to_json_value
from wormfit.spec.files import FORMAT, PathLike
from wormfit.spec.paper import load_paper
from wormfit.store.folders import CLAIMS_FILE, REPRODUCTION
from wormfit.types import Reproduced


def reproduce(paper: PathLike, out: PathLike, *, force: bool = False, seed: int | None = None) -> Reproduced:
    """Redraw a paper's tables and figures, and judge its claims.

    Args:
        paper: A paper file, or a bundled name.
        out: A folder to write.
        force: Replace what an earlier call wrote.
        seed: The seed of the random numbers; 1 by default.

    Returns:
        The content of claims.json.

    Examples:
        >>> wormfit.reproduce("my-paper.toml", "checked")
    """
    document, path = load_paper(paper)
    REPRODUCTION.check(out, force)
    REPRODUCTION.require_unedited(out)
    from wormfit.runs.papers import Reproduction  # slow to import, so bad input is refused first

    reproduction = Reproduction(document, path, generator(seed))
    page = reproduction.page()  # this also judges the claims
    outcome: Reproduced = to_json_value(
        {"format": FORMAT, "title": document.title, "taken": document.taken, "claims": reproduction.claims}
    )
    with REPRODUCTION.writing(out, force) as staging:
        page.write(staging)
        (staging / CLAIMS_FILE).write_text(json_text(outcome), encoding="utf-8")
    return outcome
