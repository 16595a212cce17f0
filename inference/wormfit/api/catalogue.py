"""The public functions `available`, which lists the bundled files, and `new`, which copies a template project."""

from pathlib import Path

from wormfit.spec import files
from wormfit.spec.files import PathLike
from wormfit.types import Available
from wormfit.wording import plural


def available() -> Available:
    """List what ships with wormfit.

    Returns:
        The bundled `models`, `surveys`, `studies` and `papers`: each name, with a line about it.

    Examples:
        >>> list(wormfit.available()["models"])
    """
    return Available(
        models=_titles("model"),
        surveys={name: _describe_survey(path) for name, path in files.bundled("survey").items()},
        studies=_titles("study"),
        papers=_titles("paper"),
    )


def _titles(kind: files.FileKind) -> dict[str, str]:
    """Return the title of each bundled TOML file of one kind, by name."""
    return {name: str(files.read_toml(path)[0]["title"]) for name, path in files.bundled(kind).items()}


def _describe_survey(path: Path) -> str:
    """Say how many rows a bundled survey has, and whether they are all marked as provisional."""
    rows = path.read_text(encoding="utf-8").splitlines()[1:]
    is_provisional = all("provisional" in row.casefold() for row in rows)
    return plural(len(rows), "row") + (" (provisional)" if is_provisional else "")


def new(folder: PathLike) -> Path:
    """Write a small commented model, survey and study to start from.

    Args:
        folder: A new or empty folder.

    Returns:
        The study's path.

    Examples:
        >>> wormfit.run(wormfit.new("mine"))
    """
    from wormfit.store.folders import NEW_PROJECT

    with NEW_PROJECT.writing(folder, force=False) as staging:
        for template in (Path(__file__).parent / "templates").iterdir():
            (staging / template.name).write_bytes(template.read_bytes())
    return Path(folder) / "study.toml"
