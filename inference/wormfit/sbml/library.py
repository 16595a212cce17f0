"""libSBML, which is an extra, and XML that is safe to hand to it."""

import re
from pathlib import Path
from typing import Any
from xml.parsers import expat

from wormfit.errors import bad
from wormfit.spec import files, limits

try:
    import libsbml
except ImportError:
    raise bad("SBML", "it needs python-libsbml, which is not installed.", "Run: pip install python-libsbml") from None

_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/")
_DRAWINGS = ("layout", "render")  # packages that change no number
_UNCHECKED = ("UNITS_CONSISTENCY", "MODELING_PRACTICE", "SBO_CONSISTENCY", "OVERDETERMINED_MODEL")


def read(path: Path) -> Any:
    """Return a valid document."""
    content, where = files.read_bytes(path, limits.XML_BYTES), str(path)
    encoding, packages = _looked_over(content, where)
    if others := sorted(packages - set(_DRAWINGS)):
        remedy = "Save it as core SBML. COPASI and libSBML can flatten a model of the package comp."
        raise bad(where, f"it uses the SBML package {', '.join(others)}, which wormfit cannot represent.", remedy)
    text = content.decode(files.marked_encoding(content) or encoding)
    document = libsbml.readSBMLFromString(re.sub(r"\A<\?xml[^>]*\?>", "", text))
    if faults := errors_of(document):
        raise bad(where, f"this is not valid SBML. {faults[0]}", "Correct it, or export it again from its own program.")
    if document.getModel() is None:
        raise bad(where, "the file holds no model.", "Check that it is the right file.")
    return document


def errors_of(document: Any) -> list[str]:
    """Units are not checked: few files state them all, and they change no number."""
    for check in _UNCHECKED:
        document.setConsistencyChecks(getattr(libsbml, f"LIBSBML_CAT_{check}"), False)
    document.checkConsistency()
    found = (document.getError(index) for index in range(document.getNumErrors()))
    serious = (error for error in found if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR)
    return [
        f"Line {x.getLine()}: {x.getShortMessage()}. {x.getMessage().strip().splitlines()[-1].strip()}" for x in serious
    ]


def _looked_over(content: bytes, where: str) -> tuple[str, set[str]]:
    """Its encoding, and the packages that it uses. With no DOCTYPE there can be no entities, external or not."""
    parser, encodings, packages, depth = expat.ParserCreate(namespace_separator=" "), ["utf-8"], set[str](), 0

    def refuse_doctype(*_: Any) -> None:
        raise bad(where, "it has a DOCTYPE, which SBML does not use and wormfit does not read.", "Take that out.")

    def opened(name: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        if (depth := depth + 1) > limits.XML_DEPTH:
            raise bad(where, f"it is nested past the limit of {limits.XML_DEPTH} levels.", "Simplify its formulas.")
        # Some programs declare packages that the model never uses.
        used = [key for key, value in attributes.items() if depth > 1 or value == "true"]
        packages.update(match[1] for match in map(_PACKAGE.match, [name, *used]) if match)

    def closed(_: str) -> None:
        nonlocal depth
        depth -= 1

    parser.XmlDeclHandler = lambda _, encoding, __: encodings.append(encoding or "utf-8")
    parser.StartDoctypeDeclHandler = refuse_doctype
    parser.StartElementHandler, parser.EndElementHandler = opened, closed
    try:
        parser.Parse(content, True)
    except (expat.ExpatError, LookupError, ValueError) as error:
        raise bad(where, f"this is not XML: {error}.", "Give an SBML file. Unpack an archive first.") from None
    return encodings[-1], packages
