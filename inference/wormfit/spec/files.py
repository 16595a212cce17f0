"""Find a model, survey, study or paper by its path or bundled name, and read it within the limits on size."""

import codecs
import os
import tomllib
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias

from wormfit.errors import bad, choose_from, quote
from wormfit.spec import limits
from wormfit.spec.documents import TomlTable

PathLike: TypeAlias = str | os.PathLike[str]
FileKind: TypeAlias = Literal["model", "survey", "history", "study", "paper"]
FORMAT = 1  # the version of the file formats that this release reads and writes

_PACKAGE = Path(__file__).parent.parent
# A wheel carries the folders inside the package; a checkout has them at its top.
BUNDLED = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parent.parent
_BUNDLED_PATTERNS = {
    "model": "models/*.toml",
    "survey": "data/*.csv",
    "history": "data/histories/*.csv",
    "study": "workflows/*.toml",
    "paper": "workflows/papers/*.toml",
}
_BYTE_ORDER_MARKS = {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16", codecs.BOM_UTF8[:2]: "utf-8-sig"}


class Original(NamedTuple):
    """A file exactly as it was read, for the run folder."""

    name: str
    content: bytes


def bundled(kind: FileKind) -> dict[str, Path]:
    """Return the path of each bundled file of this kind, by name."""
    return dict(sorted((path.stem, path) for path in BUNDLED.glob(_BUNDLED_PATTERNS[kind])))


def is_file(path: Path) -> bool:
    """Return whether a path is an existing file, without ever raising."""
    return os.path.isfile(path)  # noqa: PTH113 - Path.is_file raises on a name too long for the file system


def is_frame(value: object) -> bool:
    """Return whether a value is a DataFrame, without importing pandas."""
    return hasattr(value, "itertuples")


def find_table(kind: FileKind, source: Any, beside: Path | None = None, where: str | None = None) -> Any:
    """Return a DataFrame unchanged, or else the path that `find` gives for `source`."""
    return source if is_frame(source) else find(kind, source, beside, where)


def find(kind: FileKind, path_or_name: PathLike, beside: Path | None = None, where: str | None = None) -> Path:
    """Return the path of a user's file or, failing that, of the bundled file with this name.

    A relative path starts from the folder of the file `beside`. `where` is the place that an error names.
    """
    if not isinstance(path_or_name, str | os.PathLike):
        raise bad(where or kind, f"got {quote(path_or_name)}.", f"Give the path of a {kind}, or a bundled name.")
    path = (beside.parent if beside else Path()) / os.path.expanduser(path_or_name)  # noqa: PTH111 - never raises
    if is_file(path) and not (beside and path.samefile(beside)):
        return path
    shipped = bundled(kind)
    if str(path_or_name) in shipped:
        return shipped[str(path_or_name)]
    problem = f"there is no {kind} file at {str(path)!r}, and no bundled {kind} of that name."
    raise bad(
        where or str(path_or_name),
        problem,
        f"Check the path, or give a bundled name. {choose_from(str(path_or_name), shipped)}",
    )


def label(path: Path) -> str:
    """Return a file's name for use in messages. Messages reach reports, so the folder is left out."""
    return (
        path.stem
        if any(path.parent == (BUNDLED / pattern).parent for pattern in _BUNDLED_PATTERNS.values())
        else path.name
    )


def read_bytes(path: Path, limit: int) -> bytes:
    """Return a file's content. Raise InputError if it cannot be read, or is over `limit` bytes."""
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
    return _BYTE_ORDER_MARKS.get(content[:2])


def read_toml(path: Path) -> tuple[TomlTable, Original]:
    """Parse a TOML file and check its `format`. Return the document, and the file as it was read."""
    # A file that is stored in a run or a batch has its tables written into it, so it may be as large as a survey.
    is_stored = any(is_file(path.with_name(name)) for name in ("run.json", "batch.json"))
    content = read_bytes(path, limits.SURVEY_BYTES if is_stored else limits.TOML_BYTES)
    where = label(path)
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


def require_format(document: TomlTable, where: str) -> None:
    """Raise InputError if a document declares a format that this release does not read."""
    if document.get("format", FORMAT) != FORMAT:
        problem = f"got {document['format']!r}, and this release reads format {FORMAT}."
        raise bad(f"{where}: format", problem, f"Write format = {FORMAT}, or upgrade wormfit.")
