"""The conversion of an SBML file to the checked text of a model file: the work behind `wormfit.import_sbml`."""

import tomllib
from pathlib import Path

from wormfit.dynamics.system import system_of
from wormfit.errors import bad
from wormfit.findings import about_models
from wormfit.findings.finding import Finding, texts
from wormfit.sbml import importing, model_text
from wormfit.spec import limits
from wormfit.spec.documents import with_full_parameters
from wormfit.spec.files import PathLike
from wormfit.spec.rules.model import build_model


def convert_to_model_file(file: PathLike, roles: importing.Roles, time_unit: str | None) -> tuple[str, list[Finding]]:
    """Return the TOML text for an SBML file, and notes about it. Raise InputError if the text would not load."""
    try:
        document, comments, has_time_unit = importing.import_model(Path(file), roles, time_unit)
    except RecursionError:
        raise bad(str(file), "its formulas refer to each other too deeply.", "Simplify them.") from None
    notes = [about_models.imported_prior(name) for name in roles.estimate]
    text = model_text.as_toml(document, [*comments, *texts(notes)], str(file))
    if len(text.encode()) > limits.TOML_BYTES:
        raise bad(str(file), f"as a model file it is over the limit of {limits.TOML_BYTES / 1e6:g} MB.", "Simplify it.")
    model = build_model(with_full_parameters(tomllib.loads(text)), f"{file} (as a model file)")
    why_no_r0 = system_of(model).no_r0  # always asked, because that also finds any fault in the flows
    if why_no_r0 and roles.infected:
        notes.append(about_models.imported_without_r0(why_no_r0))
    if not has_time_unit:
        notes.append(about_models.time_unit_unstated())
    return text, notes
