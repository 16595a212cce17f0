"""wormfit: from a parasite's life cycle and a table of survey counts to the posterior of R0.

This is the whole public API. Each name is imported when it is first used, since JAX and PyMC take seconds to load.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from wormfit.api.catalogue import available as available
    from wormfit.api.catalogue import new as new
    from wormfit.api.exchange import export_sbml as export_sbml
    from wormfit.api.exchange import import_sbml as import_sbml
    from wormfit.api.interventions.chance import extinction as extinction
    from wormfit.api.interventions.chance import simulate_stochastic as simulate_stochastic
    from wormfit.api.interventions.control import optimize as optimize
    from wormfit.api.interventions.programme import allocate as allocate
    from wormfit.api.interventions.programme import next_survey as next_survey
    from wormfit.api.interventions.rounds import rounds as rounds
    from wormfit.api.interventions.scenarios import scenarios as scenarios
    from wormfit.api.interventions.thresholds import threshold as threshold
    from wormfit.api.maps import map_areas as map_areas
    from wormfit.api.models import equilibrium as equilibrium
    from wormfit.api.models import r0 as r0
    from wormfit.api.models import simulate as simulate
    from wormfit.api.models import sweep as sweep
    from wormfit.api.papers import reproduce as reproduce
    from wormfit.api.prediction import predict as predict
    from wormfit.api.sensitivity import elasticities as elasticities
    from wormfit.api.sensitivity import prcc as prcc
    from wormfit.api.sensitivity import sobol as sobol
    from wormfit.api.studies import batch as batch
    from wormfit.api.studies import fit as fit
    from wormfit.api.studies import redraw as redraw
    from wormfit.api.studies import run as run
    from wormfit.api.surveys import check as check
    from wormfit.api.trust import backtest as backtest
    from wormfit.api.trust import calibrate as calibrate
    from wormfit.api.trust import compare as compare
    from wormfit.errors import InputError as InputError
    from wormfit.errors import SolveError as SolveError
    from wormfit.errors import WormfitNote as WormfitNote
    from wormfit.errors import WormfitWarning as WormfitWarning
    from wormfit.runs.run import Run as Run
    from wormfit.runs.run import load as load
    from wormfit.spec.model_file import load_model as load_model

    __version__: str

_MODULE_OF = {
    "fit": "api.studies",
    "run": "api.studies",
    "batch": "api.studies",
    "redraw": "api.studies",
    "predict": "api.prediction",
    "map_areas": "api.maps",
    "compare": "api.trust",
    "calibrate": "api.trust",
    "backtest": "api.trust",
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
    "scenarios": "api.interventions.scenarios",
    "threshold": "api.interventions.thresholds",
    "rounds": "api.interventions.rounds",
    "allocate": "api.interventions.programme",
    "next_survey": "api.interventions.programme",
    "optimize": "api.interventions.control",
    "extinction": "api.interventions.chance",
    "simulate_stochastic": "api.interventions.chance",
    "import_sbml": "api.exchange",
    "export_sbml": "api.exchange",
    "reproduce": "api.papers",
    "InputError": "errors",
    "SolveError": "errors",
    "WormfitWarning": "errors",
    "WormfitNote": "errors",
}
# Hidden from type checkers, which would accept any name if they saw `__getattr__`, and cannot evaluate `__all__`.
if not TYPE_CHECKING:
    __all__ = list(_MODULE_OF)

    def __getattr__(name: str) -> object:
        """Import a public name on its first use, and keep it for the next."""
        if name == "__version__":
            return import_module("importlib.metadata").version(__name__)
        if name not in _MODULE_OF:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        public = getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
        if not isinstance(public, type):
            public = import_module(f"{__name__}.keywords").refuse_unknown(public)
            public.__module__ = __name__  # where pickle looks for the wrapped function
        return globals().setdefault(name, public)

    def __dir__() -> list[str]:
        return __all__
