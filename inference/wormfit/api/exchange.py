"""Models from and to SBML."""

import tomllib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from wormfit.api.arguments import Target, model_or_run
from wormfit.api.targets import only, settings_of
from wormfit.dynamics import cautions, evaluate
from wormfit.dynamics.system import system_of
from wormfit.errors import bad, require_count
from wormfit.findings import about_models
from wormfit.findings.finding import tell, texts
from wormfit.spec import limits
from wormfit.spec.files import PathLike
from wormfit.spec.model import Model
from wormfit.spec.model_file import Settings
from wormfit.spec.rules.model import build_model
from wormfit.spec.schema import with_full_parameters
from wormfit.store.folders import check_file, writing_file

if TYPE_CHECKING:
    from wormfit.runs.run import Run
    from wormfit.sbml.exporting import Case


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
        infected: The species that are infected. One that is no host or vector is taken to be in the environment.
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
    from wormfit.sbml import importing, model_text

    check_file(out, force, file)
    roles = importing.Roles(*map(_names, (hosts, vectors, infected, infections, not_infections, estimate)))
    try:
        document, comments, has_time_unit = importing.imported(Path(file), roles, time_unit)
    except RecursionError:
        raise bad(str(file), "its formulas refer to each other too deeply.", "Simplify them.") from None
    notes = [about_models.imported_prior(name) for name in roles.estimate]
    text = model_text.as_toml(document, [*comments, *texts(notes)], str(file))
    if len(text.encode()) > limits.TOML_BYTES:
        raise bad(str(file), f"as a model file it is over the limit of {limits.TOML_BYTES / 1e6:g} MB.", "Simplify it.")
    model = build_model(with_full_parameters(tomllib.loads(text)), f"{file} (as a model file)")
    if (reason := system_of(model).no_r0) and roles.infected:  # asking also finds any fault in the flows
        notes.append(about_models.imported_without_r0(reason))
    if not has_time_unit:
        notes.append(about_models.time_unit_unstated())
    with writing_file(out, force) as staging:
        staging.write_text(text, encoding="utf-8")
    tell(*notes)
    return Path(out)


def _names(given: Sequence[str]) -> list[str]:
    return list(dict.fromkeys(x.strip() for x in (given.split(",") if isinstance(given, str) else given) if x.strip()))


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

    check_file(out, force, target)
    if isinstance(subject := model_or_run(target, set), Model):
        if draw is not None or site is not None:
            raise bad("--site" if draw is None else "--draw", "a model has none.", "Drop it, or give a run folder.")
        model, case = subject, exporting.Case({}, subject.timed_rounds, None, cautions.of_sites(subject))
    else:
        model, case = _of_run(subject, draw, site)
    text, notes = exporting.exported(model, case)
    with writing_file(out, force) as staging:
        staging.write_text(text, encoding="utf-8")
    tell(*notes)
    return Path(out)


def _of_run(run: "Run", draw: int | None, site: str | None) -> "tuple[Model, Case]":
    from wormfit.sbml.exporting import Case

    settings, results = settings_of(run, None, 10**6, 0, site)
    where = only(settings)
    if draw is None:
        points = {name: np.median(x, keepdims=True) for name, x in where.points.items()}
        said = "each parameter's median. Together these need not give the median R0, or fit the data as one draw does"
    else:
        require_count("--draw", draw, 1, where.count)
        points, said = evaluate.subset(where.points, [draw - 1]), f"draw {draw} of {where.count}"
    where = replace(where, points=points)
    notes = [about_models.exported_values(where.site, said)]
    if results.doubt:
        notes.append(about_models.exported_run_in_doubt(results.doubt))
    start = where.state_at(0.0)[0].tolist() if where.regime.starts_settled else None
    if start is not None:
        notes.append(about_models.exported_settled())
    if where.held is not None and system_of(where.model).has_dated_changes:
        notes.append(about_models.exported_dated_changes())
    values = {name: float(x[0]) for name, x in points.items()}
    return replace(where.model, origin=where.clock.origin), Case(values, where.rounds, start, notes)
