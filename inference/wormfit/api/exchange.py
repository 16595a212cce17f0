"""The public functions `import_sbml` and `export_sbml`.

They import the `sbml` package only when called, because libSBML is an optional dependency.
"""

from collections.abc import Sequence
from pathlib import Path

from wormfit.api.arguments import Target
from wormfit.api.targets import load_model_or_run, posterior_of_run
from wormfit.dynamics import cautions
from wormfit.errors import bad, option
from wormfit.findings.finding import tell
from wormfit.spec.files import PathLike
from wormfit.spec.model import Model
from wormfit.spec.model_file import Settings
from wormfit.store.staging import check_file, writing_file

_ALL_DRAWS = 10**6


def import_sbml(
    file: PathLike,
    out: PathLike,
    *,
    hosts: Sequence[str] = (),
    vectors: Sequence[str] = (),
    infected: Sequence[str] = (),
    infections: Sequence[str] = (),
    not_infections: Sequence[str] = (),
    estimate: Sequence[str] = (),
    time_unit: str | None = None,
    force: bool = False,
) -> Path:
    """Write an SBML model as a model file.

    Args:
        file: The SBML file.
        out: The model file to write.
        hosts: The species that are hosts. With `infected`, they give the model an R0.
        vectors: The species that are vectors.
        infected: The species that are infected. One that is no host or vector is assumed to be in the environment.
        infections: Reactions that are new infections, though they use up no uninfected species.
        not_infections: Reactions that make an infected species, and are not new infections.
        estimate: Parameters to give a prior, from a tenth of their value to ten times it.
        time_unit: What the file counts time in, if it does not say: "second", "minute", "hour", "day", "week",
            "month" or "year". The first three are converted to days.
        force: Replace what an earlier call wrote.

    Returns:
        The model file's path.

    Examples:
        >>> wormfit.import_sbml("sir.xml", "sir.toml", hosts=["S", "I", "R"], infected=["I"])
    """
    from wormfit.sbml import importing
    from wormfit.sbml.conversion import convert_to_model_file

    check_file(out, force, file)
    roles = importing.Roles(*map(_distinct_names, (hosts, vectors, infected, infections, not_infections, estimate)))
    text, notes = convert_to_model_file(file, roles, time_unit)
    with writing_file(out, force) as staging:
        staging.write_text(text, encoding="utf-8")
    tell(*notes)
    return Path(out)


def _distinct_names(names: Sequence[str]) -> list[str]:
    """Return names without spaces around them, blanks or repeats. One string is split at its commas."""
    if isinstance(names, str):
        names = names.split(",")
    return list(dict.fromkeys(name.strip() for name in names if name.strip()))


def export_sbml(
    target: Target,
    out: PathLike,
    *,
    set: Settings | None = None,
    draw: int | None = None,
    site: str | None = None,
    force: bool = False,
) -> Path:
    """Write a model, or a fitted one, as SBML.

    Args:
        target: A model (a file, a bundled name or a loaded one), or a run (a `Run` or its folder).
        out: The SBML file to write.
        set: Values at which to fix parameters, by name.
        draw: For a run, the number of one draw, from 1. By default it has each parameter's median.
        site: One site of a run.
        force: Replace what an earlier call wrote.

    Returns:
        The file's path.

    Examples:
        >>> wormfit.export_sbml("runs/kirare", "kirare.xml", draw=1)
    """
    from wormfit.sbml import exporting
    from wormfit.sbml.fitted_values import fitted_case

    check_file(out, force, target)
    subject = load_model_or_run(target, set)
    if isinstance(subject, Model):
        if draw is not None or site is not None:
            where = option("site") if draw is None else option("draw")
            raise bad(
                where,
                "this option needs posterior draws, which an unfitted model does not have.",
                "Remove this option, or give a run folder.",
            )
        model, case = (
            subject,
            exporting.ExportCase({}, subject.timed_rounds, None, cautions.site_input_cautions(subject)),
        )
    else:
        posterior = posterior_of_run(subject, _ALL_DRAWS, site)
        model, case = fitted_case(posterior.only_site(), draw, posterior.doubt)
    text, notes = exporting.export_model(model, case)
    with writing_file(out, force) as staging:
        staging.write_text(text, encoding="utf-8")
    tell(*notes)
    return Path(out)
