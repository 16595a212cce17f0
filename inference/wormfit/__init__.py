"""wormfit: from a parasite's life cycle and a table of survey counts to the posterior of R0.

This is the whole public API. Each name is imported when it is first used, since JAX and PyMC take seconds to load.
"""

from importlib import import_module
from typing import Any

_API = {
    "fit": "api.studies",
    "run": "api.studies",
    "batch": "api.studies",
    "redraw": "api.studies",
    "compare": "api.trust",
    "calibrate": "api.trust",
    "new": "api.catalogue",
    "load": "runs.run",
    "Run": "runs.run",
    "load_model": "spec.model_file",
    "check": "api.surveys",
    "available": "api.catalogue",
    "r0": "api.models",
    "simulate": "api.models",
    "equilibrium": "api.models",
    "sweep": "api.models",
    "elasticities": "api.sensitivity",
    "prcc": "api.sensitivity",
    "sobol": "api.sensitivity",
    "scenarios": "api.interventions",
    "threshold": "api.interventions",
    "rounds": "api.rounds",
    "optimize": "api.control",
    "extinction": "api.interventions",
    "simulate_stochastic": "api.interventions",
    "reproduce": "api.papers",
    "InputError": "errors",
    "SolveError": "errors",
    "WormfitWarning": "errors",
}
__all__ = list(_API)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    if name not in _API:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_API[name]}"), name)


def __dir__() -> list[str]:
    return __all__
