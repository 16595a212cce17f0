"""Finding a file by path or bundled name, and reading it within limits."""

import codecs
import os
import tomllib
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias

from wormfit.errors import bad, choose_from, quote
from wormfit.spec import limits

PathLike: TypeAlias = str | os.PathLike[str]
Kind: TypeAlias = Literal["model", "survey", "history", "study", "paper"]
FORMAT = 1

_PACKAGE = Path(__file__).parent.parent
# A wheel carries the folders inside the package; a checkout has them at its top.
BUNDLED = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parent.parent
_PLACES = {
    "model": "models/*.toml",
    "survey": "data/*.csv",
    "history": "data/histories/*.csv",
    "study": "workflows/*.toml",
    "paper": "workflows/papers/*.toml",
}
_MARKS = {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16", codecs.BOM_UTF8[:2]: "utf-8-sig"}


class Original(NamedTuple):
    """A file exactly as it was read, for the run folder."""

    name: str
    content: bytes


def bundled(kind: Kind) -> dict[str, Path]:
    return dict(sorted((path.stem, path) for path in BUNDLED.glob(_PLACES[kind])))


def is_file(path: Path) -> bool:
    return os.path.isfile(path)  # noqa: PTH113 - Path.is_file raises on a name too long for the file system


def is_frame(given: Any) -> bool:
    return hasattr(given, "itertuples")


def table(kind: Kind, given: Any, beside: Path | None = None, where: str | None = None) -> Any:
    """A DataFrame as it is, or else the path that `find` gives."""
    return given if is_frame(given) else find(kind, given, beside, where)


def find(kind: Kind, given: PathLike, beside: Path | None = None, where: str | None = None) -> Path:
    """A path (relative to the file `beside`), or else a bundled name."""
    if not isinstance(given, str | os.PathLike):
        raise bad(where or kind, f"got {quote(given)}.", f"Give the path of a {kind}, or a bundled name.")
    path = (beside.parent if beside else Path()) / os.path.expanduser(given)  # noqa: PTH111 - never raises
    if is_file(path) and not (beside and path.samefile(beside)):
        return path
    shipped = bundled(kind)
    if str(given) in shipped:
        return shipped[str(given)]
    problem = f"there is no {kind} file at {str(path)!r}, and no bundled {kind} of that name."
    raise bad(
        where or str(given), problem, f"Check the path, or give a bundled name. {choose_from(str(given), shipped)}"
    )


def label(path: Path) -> str:
    """How messages name a file. They reach reports, so they never give its folder."""
    return path.stem if any(path.parent == (BUNDLED / place).parent for place in _PLACES.values()) else path.name


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as stream:
            content = stream.read(limit + 1)
    except OSError as error:
        raise bad(label(path), f"cannot be read ({error.strerror}).", "Check the path and its permissions.") from None
    if len(content) > limit:
        raise bad(label(path), f"the file is over the limit of {limit / 1e6:g} MB.", "Check that it is the right file.")
    return content


def marked_encoding(content: bytes) -> str | None:
    """Return the encoding that a file declares with a byte-order mark, if it has one."""
    return _MARKS.get(content[:2])


def read_toml(path: Path) -> tuple[dict[str, Any], Original]:
    is_ours = any(is_file(path.with_name(x)) for x in ("run.json", "batch.json"))  # then it holds its tables too
    content, where = read_bytes(path, limits.SURVEY_BYTES if is_ours else limits.TOML_BYTES), label(path)
    try:
        document = tomllib.loads(content.decode("utf-8-sig"))
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise bad(f"{where}, line {line}", "this is not UTF-8 text.", "Save the file as UTF-8.") from None
    except (ValueError, RecursionError) as error:
        remedy = 'Correct that line. Text and arithmetic need straight double quotes, as in value = "1/45".'
        raise bad(where, f"not valid TOML: {error}.", remedy) from None
    require_format(document, where)
    return document, Original(path.name, content)


def require_format(document: dict[str, Any], where: str) -> None:
    if document.get("format", FORMAT) != FORMAT:
        problem = f"got {document['format']!r}, and this release reads format {FORMAT}."
        raise bad(f"{where}: format", problem, f"Write format = {FORMAT}, or upgrade wormfit.")
