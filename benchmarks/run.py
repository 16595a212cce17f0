"""All the benchmarks, or those named: python benchmarks/run.py [NAME ...]. Each prints rows of a Markdown table."""

import platform
import sys
from importlib import import_module
from importlib.metadata import version

NAMES = (
    "startup",
    "targets",
    "reading",
    "rounds",
    "worms",
    "stiff",
    "corners",
    "stochastic",
    "workarounds",
    "convergence",
    "scaling",
    "walks",
    "strata",
    "attendance",
    "effects",
    "sensitivity",
    "control",
    "batch",
    "programme",
    "comparison",
)

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"Unknown benchmark {', '.join(unknown)}. Choose from: {', '.join(NAMES)}.")
    print(f"Python {platform.python_version()}, JAX {version('jax')}, PyMC {version('pymc')}, {platform.machine()}")
    for name in sys.argv[1:] or NAMES:
        print(f"\n{name}", flush=True)
        import_module(name).main()
