"""Load libSBML, which is an optional extra, and read an SBML file with it once the XML is known to be safe."""

import re
from pathlib import Path
from typing import Any, TypeAlias
from xml.parsers import expat

from wormfit.errors import bad
from wormfit.spec import files, limits

try:
    import libsbml
except ImportError:
    raise bad("SBML", "it needs python-libsbml, which is not installed.", "Run: pip install python-libsbml") from None

# libSBML has no type annotations, so these aliases only say which kind of its objects is meant.
SbmlObject: TypeAlias = Any  # a document, a model, or an element such as a species or a reaction
MathTree: TypeAlias = Any  # an ASTNode

_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/")
_DRAWINGS = ("layout", "render")  # packages that change no number
_UNCHECKED = ("UNITS_CONSISTENCY", "MODELING_PRACTICE", "SBO_CONSISTENCY", "OVERDETERMINED_MODEL")


def read(path: Path) -> SbmlObject:
    """Return the SBML document in a file.

    Raise InputError if it is not valid, or uses a package that we cannot represent.
    """
    content, where = files.read_bytes(path, limits.XML_BYTES), str(path)
    encoding, packages = _scan_xml(content, where)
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


def errors_of(document: SbmlObject) -> list[str]:
    """Return a message for each error in a document. Units change no number, and are not checked."""
    for check in _UNCHECKED:
        document.setConsistencyChecks(getattr(libsbml, f"LIBSBML_CAT_{check}"), False)
    document.checkConsistency()
    errors = (document.getError(index) for index in range(document.getNumErrors()))
    serious = (error for error in errors if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR)
    return [
        f"Line {error.getLine()}: {error.getShortMessage()}. {error.getMessage().strip().splitlines()[-1].strip()}"
        for error in serious
    ]


def _scan_xml(content: bytes, where: str) -> tuple[str, set[str]]:
    """Return the XML's encoding, and the SBML packages that it uses.

    Raise InputError if it is nested too deeply, or has a DOCTYPE. Without a DOCTYPE there can be no entities, external
    or not.
    """
    parser = expat.ParserCreate(namespace_separator=" ")
    encodings = ["utf-8"]
    packages: set[str] = set()
    depth = 0

    def refuse_doctype(*_: object) -> None:
        raise bad(where, "it has a DOCTYPE, which SBML does not use and wormfit does not read.", "Take that out.")

    def on_start(name: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        depth += 1
        if depth > limits.XML_DEPTH:
            raise bad(where, f"it is nested past the limit of {limits.XML_DEPTH} levels.", "Simplify its formulas.")
        # Some programs declare packages that the model never uses.
        used = [key for key, value in attributes.items() if depth > 1 or value == "true"]
        packages.update(match[1] for match in map(_PACKAGE.match, [name, *used]) if match)

    def on_end(_: str) -> None:
        nonlocal depth
        depth -= 1

    parser.XmlDeclHandler = lambda _, encoding, __: encodings.append(encoding or "utf-8")
    parser.StartDoctypeDeclHandler = refuse_doctype
    parser.StartElementHandler, parser.EndElementHandler = on_start, on_end
    try:
        parser.Parse(content, True)
    except (expat.ExpatError, LookupError, ValueError) as error:
        raise bad(where, f"this is not XML: {error}.", "Give an SBML file. Unpack an archive first.") from None
    return encodings[-1], packages
