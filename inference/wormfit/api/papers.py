"""Reproducing a paper."""

from wormfit.runs.inputs import generator
from wormfit.serialise import json_text, to_json_value
from wormfit.spec.files import FORMAT, PathLike
from wormfit.spec.paper import load_paper
from wormfit.store.folders import Folder, holds_json
from wormfit.types import Reproduced

_FOLDER = Folder(
    "reproduction",
    lambda folder: holds_json(folder / "claims.json", "claims"),
    frozenset({"claims.json", "report.html", "figures"}),
)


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
    file, path = load_paper(paper)
    _FOLDER.check(out, force)
    _FOLDER.require_unedited(out)
    from wormfit.runs.papers import Reproduction

    work = Reproduction(file, path, generator(seed))
    page = work.page()
    found = to_json_value({"format": FORMAT, "title": file.title, "taken": file.taken, "claims": work.claims})
    with _FOLDER.writing(out, force) as staging:
        page.write(staging)
        (staging / "claims.json").write_text(json_text(found), encoding="utf-8")
    return found
