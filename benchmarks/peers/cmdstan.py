"""Compiling and sampling a Stan program with CmdStan."""

import shutil
from collections.abc import Iterable
from pathlib import Path

from cmdstanpy import CmdStanMCMC, CmdStanModel
from result import finish


def compiled(name: str) -> CmdStanModel:
    """Compile a copy of a program in the working folder, so that no earlier build is reused."""
    return CmdStanModel(stan_file=shutil.copy(Path(__file__).with_name(name), name), stanc_options={"O1": True})


def report(fit: CmdStanMCMC, names: Iterable[str]) -> None:
    draws = {name: fit.stan_variable(name).reshape(fit.chains, -1) for name in names}
    finish(draws, int(fit.method_variables()["divergent__"].sum()))
