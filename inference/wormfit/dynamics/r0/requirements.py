"""Check that a model has an R0, and say why if it does not.

R0 needs a disease-free state that is invariant and bounded, rates that can be linearised there, and a season that
repeats (van den Driessche and Watmough 2002; Wang and Zhao 2008). The conditions are tested numerically, mostly at the
random values of `System.probe`. A sound model that fails one raises `NoR0`, and a faulty one raises a plain InputError.
"""

from collections import ChainMap

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from wormfit.dynamics import undefined
from wormfit.dynamics.arrays import Values
from wormfit.dynamics.backends import add_terms
from wormfit.dynamics.r0.linearisation import slopes_of
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.sparse import is_large
from wormfit.dynamics.sparse.jacobian import steady_tape, stoichiometry
from wormfit.dynamics.sparse.spectrum import spectral_abscissa
from wormfit.dynamics.steady import groups
from wormfit.dynamics.system import System, system_of
from wormfit.errors import Fault, InputError, bad
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.model import Model
from wormfit.spec.model_parts import Flow
from wormfit.spec.strata.levels import parse_entry


class NoR0(InputError):
    """A sound model that has no R0, as when nothing is infected."""


def require_defined_r0(system: System) -> None:
    """Raise an InputError, with the reason, if the model has no reproduction number."""
    system = groups.ungrouped(system).without_imports
    values = system.probe(system.network, (20,))
    _require_repeating_season(system, values)
    _require_empty_sources_idle(system, values)
    _require_no_importation(system, values)
    _require_life_cycle(system)
    _require_bounded(
        system_of(system.model.with_memoryless_ageing, system.varied) if system.model.has_cells else system
    )
    _require_linearisable(system)


def why_no_r0(system: System) -> str | None:
    """Return why a sound model has no R0, or None if it has one. Raise an InputError if the model is faulty."""
    try:
        require_defined_r0(system)
    except NoR0 as error:
        return f"{error.faults[0].where}: {error.faults[0].problem}"
    return None


def _place_of_rate(model: Model, flow: Flow) -> str:
    return f"{model.name}: flows[{flow.number}].rate"


def _require_repeating_season(system: System, values: Values) -> None:
    """Raise if the season does not repeat. A switch is judged by its argument, which shows even a brief pulse."""
    model = system.model
    seasonal: dict[str, Node] = {name: node for name, node in system.switches.items() if not system.is_dated(name)}
    is_seasonal = algebra.dependence({"t", *seasonal})
    value_now = algebra.evaluator(values)
    value_later = algebra.evaluator({**values, "t": values["t"] + (model.period or 0.0)})
    for flow in (flow for flow in system.network.flows if is_seasonal(flow.rate)):
        arguments = [seasonal[name] for name in sorted(algebra.names(flow.rate) & seasonal.keys())]
        if not model.period:
            if arguments:
                remedy = "Give the model a `period`: the time after which every rate repeats."
                raise bad(_place_of_rate(model, flow), "it repeats in time, but the model has no period.", remedy)
            continue
        for node in (flow.rate, *arguments):
            with np.errstate(all="ignore"):
                now, later = value_now(node), value_later(node)
            differs = np.any(np.abs(now - later) > 1e-6 * np.abs(now).max())
            if differs and (node is flow.rate or _flips_at_other_times(system, node)):
                problem = f"it does not repeat after the model's period of {model.period:g}."
                raise bad(_place_of_rate(model, flow), problem, "Use that period inside sin, cos and mod.")


def _flips_at_other_times(system: System, argument: Node) -> bool:
    """Return whether a switch with this argument flips at other times in the second period than in the first."""
    period = system.model.period or 0.0
    listed = {name: np.array([value]) for name, value in system.defaults.items()}
    times = mesh.edges(system, listed, 0.0, 2 * period, [("step", argument)])[0]
    cuts = np.unique(np.round([0.0, period, *(times % period)], 9 - int(np.log10(period))))
    middles = (cuts[1:] + cuts[:-1]) / 2
    now, later = (algebra.evaluate(argument, {**listed, "t": middles + shift}) >= 0 for shift in (0.0, period))
    return bool(np.any(now != later))


def _require_empty_sources_idle(system: System, values: Values) -> None:
    """Raise if a flow out of an infected compartment goes on when that compartment is empty."""
    probed = dict(values)
    for flow in system.network.flows:
        if flow.source not in system.no_infection or algebra.per_capita(flow.rate, str(flow.source)) is not None:
            continue
        with np.errstate(all="ignore"):
            if np.any(np.abs(algebra.evaluate(flow.rate, ChainMap({str(flow.source): 0.0}, probed))) > 0):
                source = system.model.visible_name(str(flow.source))
                problem = f"it empties {source} even when {source} is 0."
                remedy = (
                    f"A rate is a number of individuals per unit of time, so multiply it by {parse_entry(source)[0]}."
                )
                raise bad(_place_of_rate(system.model, flow), problem, remedy)


def _require_no_importation(system: System, values: Values) -> None:
    """Raise NoR0 if a flow feeds an infected compartment when nothing is infected."""
    feeding = [flow for flow in system.network.flows if flow.target in system.no_infection]
    rates = [flow.rate if flow.mating is None else system.prepare(flow.unmated) for flow in feeding]
    imports = (np.abs(system.network.sampled(rates, {**values, **system.no_infection})) > 0).any(axis=1)
    if imports.any():
        flow = feeding[imports.argmax()]
        target = system.model.visible_name(str(flow.target))
        problem = f"it feeds {target} even when nothing is infected, so R0 is not defined."
        remedy = "If it comes from outside, mark the flow with imported = true. Otherwise check each `infected` list."
        raise NoR0(Fault(_place_of_rate(system.model, flow), problem, remedy))


def _require_life_cycle(system: System) -> None:
    """Raise NoR0 unless some flow infects a host, and every infected compartment has a way out."""
    model = system.model
    if not any(model.populations[host].infected for host in model.hosts):
        problem = "no population is a host with infected compartments, so there is no R0."
        raise NoR0(
            Fault(
                f"{model.name}: populations",
                problem,
                "To have an R0, give a population the role `host` and list its `infected` compartments.",
            )
        )
    sources = {flow.source for flow in system.network.flows}
    for name in model.infected:
        if name not in sources:
            problem = f"nothing leaves the infected compartment {model.visible_name(name)}, so R0 is not finite."
            remedy = "Add its death or recovery, or take it out of `infected`."
            raise NoR0(Fault(f"{model.name}: flows", problem, remedy))
    if not any(map(model.infects_host, model.flows)):
        problem = "no flow infects a host, so there is no R0."
        raise NoR0(Fault(f"{model.name}: flows", problem, "Add one, or mark one with infection = true."))


def _require_bounded(system: System) -> None:
    """Raise NoR0 if the uninfected compartments have linear equations, and grow without bound.

    A linear system's equilibrium is found in one Newton step, which would also find a root that repels.
    """
    network = system.healthy
    if not (network.flows and network.is_linear):
        return
    is_sparse = is_large(len(network.compartments)) and not system.is_seasonal(network)
    if (_large_network_grows if is_sparse else _network_grows)(system):
        problem = "without infection a population grows for ever, so it never settles and R0 is not defined."
        raise NoR0(Fault(f"{system.model.name}: flows", problem, "Balance its births with deaths."))


def _large_network_grows(system: System) -> bool:
    """Return what `_network_grows` does, by sparse methods, for constant rates."""
    network = system.healthy
    count, values = len(network.compartments), system.numpy_at(system.defaults, 0.0, 0.0)
    supply, derivative = steady_tape(system, network)(np.zeros(count), values)
    jacobian = derivative.matrix()
    if not (np.isfinite(supply).all() and np.isfinite(jacobian.data).all()):
        return False
    fastest = max(np.abs(x.data).max(initial=1e-100) for x in (jacobian, derivative.local))
    if spectral_abscissa(jacobian) > 1e-9 * fastest:
        return True
    # With one more, very slow, loss from every compartment, that loss takes whatever supply nothing else balances.
    loss = 1e-13 * fastest
    unbalanced = loss * splu((loss * sparse.eye_array(count) - jacobian).tocsc()).solve(supply)
    return bool(np.abs(unbalanced).max() > 1e-4 * np.abs(supply).max())


def _network_grows(system: System) -> bool:
    """Return whether the linear equations of the uninfected have a growing mode, or a supply that nothing balances."""
    network = system.healthy
    count = len(network.compartments)
    unit_states = dict(zip(network.compartments, np.eye(count, count + 1), strict=True))  # the last state is empty
    times = np.linspace(0, system.model.period or 0.0, 64 if system.is_seasonal(network) else 1, endpoint=False)
    moments = ({**system.numpy_at(system.defaults, time, 0.0), **unit_states} for time in times)
    rates = add_terms(network.sampled(network.rates, values) for values in moments) / len(times)
    if not np.isfinite(rates).all():
        return False
    supply = stoichiometry(network) @ rates[:, -1]
    jacobian = stoichiometry(network) @ (rates[:, :-1] - rates[:, -1:])
    noise = 1e-9 * np.abs(rates[:, :-1] - rates[:, -1:]).max() + 1e-14 * np.abs(rates).max()
    unbalanced = jacobian @ np.linalg.lstsq(jacobian, supply, rcond=1e-12)[0] - supply
    is_unbalanced = np.abs(unbalanced).max() > 1e-6 * np.abs(rates[:, -1]).max()
    return bool(is_unbalanced or np.linalg.eigvals(jacobian).real.max() > noise)


def _require_linearisable(system: System) -> None:
    """Raise NoR0 if a rate is 0/0 without infection, unless its slope has the same limit from every direction."""
    model, network = system.model, system.network
    values = system.probe(network, ())
    with_infection = network.sampled(network.rates, values)
    without_infection = network.sampled(network.rates, {**values, **system.no_infection})
    suspects = np.flatnonzero(np.isfinite(with_infection) & np.isnan(without_infection))
    if not len(suspects):
        return
    for index in np.intersect1d(suspects, slopes_of(system).undefined_flows()):
        flow = model.flows[network.flows[index].key]
        if cause := undefined.without_infection(model, [("the rate", flow.rate)], values):
            remedy = "For an R0, give the expression a value there, for example by adding 1e-9 to its denominator."
            raise NoR0(Fault(_place_of_rate(model, flow), f"{cause}, so R0 is not defined.", remedy))
