"""What ships with wormfit: bundled files, and a template to start from."""

from pathlib import Path

from wormfit.spec import files
from wormfit.spec.files import PathLike
from wormfit.types import Available
from wormfit.wording import counted


def available() -> Available:
    """List what ships with wormfit.

    Returns:
        The bundled `models`, `surveys`, `studies` and `papers`: each name, with a line about it.

    Examples:
        >>> list(wormfit.available()["models"])
    """

    def titles(kind: files.Kind) -> dict[str, str]:
        return {name: files.read_toml(path)[0]["title"] for name, path in files.bundled(kind).items()}

    surveys = {}
    for name, path in files.bundled("survey").items():
        rows = path.read_text(encoding="utf-8").splitlines()[1:]
        provisional = all("provisional" in row.casefold() for row in rows)
        surveys[name] = counted(len(rows), "row") + (" (provisional)" if provisional else "")
    return {"models": titles("model"), "surveys": surveys, "studies": titles("study"), "papers": titles("paper")}


def new(folder: PathLike) -> Path:
    """Write a small commented model, survey and study to start from.

    Args:
        folder: A new or empty folder.

    Returns:
        The study's path.

    Examples:
        >>> wormfit.run(wormfit.new("mine"))
    """
    from wormfit.store.folders import Folder

    with Folder("new or empty folder", lambda _: False, frozenset()).writing(folder, force=False) as staging:
        for template in (Path(__file__).parent / "templates").iterdir():
            (staging / template.name).write_bytes(template.read_bytes())
    return Path(folder) / "study.toml"
