"""The invasion rate of each species, and the verdict: coexistence, or who dies out.

The rate is λ_i(μ) of `laws`, for the law μ that the others reach from the start without species i.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field

from fpsolve._answer import Estimate
from fpsolve._dynamics.flow.equilibria import MOST_SPECIES, Equilibrium
from fpsolve._dynamics.flow.equilibria import equilibria as all_equilibria
from fpsolve._dynamics.flow.orbits import Unbounded, Undecided
from fpsolve._dynamics.flow.system import Face, System
from fpsolve._dynamics.invasion import reach
from fpsolve._dynamics.invasion.averages import Solver
from fpsolve._dynamics.invasion.face import Restriction
from fpsolve._dynamics.invasion.laws import Law, Laws, Outcome, Unrepelled
from fpsolve._model.quantities import QuantityOfInterest


@dataclass(frozen=True)
class InvasionRate(QuantityOfInterest):
    species: str

    @property
    def name(self) -> str:
        return f"invasion_rate[{self.species}]"


@dataclass
class Invasions:
    rates: dict[str, Estimate] = field(default_factory=dict)
    # For each species, the law that its rate is taken against, or why it has none.
    against: dict[str, str] = field(default_factory=dict)
    verdict: str = ""
    # The species that are left, for each way in which a path can end.
    survivors: list[list[str]] = field(default_factory=list)
    unrepelled: str = ""  # why the species cannot be said to coexist, if none can be said to die out
    notes: list[str] = field(default_factory=list)


def invasions(
    system: System, equilibria: list[Equilibrium], solver: Solver, tol: float, *, verdict: bool = True
) -> Invasions:
    found, laws = Invasions(), Laws(system, equilibria, solver, tol)
    present = tuple(i for i in system.species if system.start[i])
    if system.species and (doomed := reach.doomed(system)):
        _rates_after(found, system, doomed, solver, tol)
    for i in system.species:
        if (state := system.states[i]) in found.against:
            continue
        try:
            found.rates[state], found.against[state] = _rate(laws, i, tuple(k for k in present if k != i))
        except Undecided as reason:
            found.against[state] = f"no rate: {reason}"
            found.notes.append(f"{state} has no invasion rate: {reason}.")
    if system.counted:
        found.verdict = (
            f"{system.names(system.counted)} can reach zero in finite time, as under demographic noise, "
            "whatever the growth rate. Ask `exit` how long that takes."
        )
    elif present and verdict:
        try:
            outcome = _reached(laws, present)
            found.verdict = _verdict(system, outcome, present)
            found.survivors = [[system.states[i] for i in law.present] for law in outcome.laws]
        except Undecided as reason:
            found.verdict = f"Undecided: {reason}."
            found.unrepelled = str(reason) * isinstance(reason, Unrepelled)
    return found


def _rates_after(found: Invasions, system: System, doomed: list[int], solver: Solver, tol: float) -> None:
    """The rates in the long run, when demographic noise has taken some states to zero."""
    with suppress(Undecided):
        left = [i for i in range(len(system.states)) if i not in doomed]
        rest = System(Restriction(system, doomed).problem(left))
        later = invasions(rest, all_equilibria(rest), solver, tol, verdict=False)
        for state in (system.states[i] for i in system.species if system.states[i] in later.rates):
            found.rates[state] = later.rates[state]
            found.against[state] = f"{later.against[state]}, after the extinction of {system.names(doomed)}"


def _reached(laws: Laws, face: Face) -> Outcome:
    if len(face) > MOST_SPECIES:
        raise Undecided(f"the faces of more than {MOST_SPECIES} species are too many to go through")
    return laws.reached(face)


def _rate(laws: Laws, i: int, others: Face) -> tuple[Estimate, str]:
    system = laws.system
    if reach.is_walled_off(system, [i]):
        raise Undecided("a wall keeps it from zero")
    if system.without(system.growth[i], system.absent(others)).is_number:
        return laws.rate(Law(others), i), "any law of the others"
    outcome = _reached(laws, others)
    rates = [laws.rate(law, i) for law in outcome.laws]
    words = [_described(system, law) for law in outcome.laws]
    spread = max(rate.value for rate in rates) - min(rate.value for rate in rates)
    if spread > sum(rate.error for rate in rates) or not outcome.certain or outcome.escaping is not None:
        each = "; ".join(f"{rate.value:.6g} against {law}" for rate, law in zip(rates, words, strict=True))
        cause = f"the others {'end in one of several laws' if len(rates) > 1 else 'may never get there'}"
        if outcome.escaping is not None:
            cause = f"{system.states[outcome.escaping]} may grow without bound instead"
        raise Undecided(f"it is {each}, but {cause}")
    error = max(rate.error for rate in rates) + (spread if spread > 0 else 0.0)
    return Estimate(rates[0].value, error), " or ".join(words)


def _described(system: System, law: Law) -> str:
    if law.point is not None:
        return f"the point {system.describe(law.point)}"
    kind = "stationary law" if law.orbit is None else "cycle" if law.orbit.regular else "irregular orbit"
    return f"the {kind} of {system.names(system.moving(law.present))}"


def _fate(system: System, law: Law, present: Face) -> str:
    lost = [i for i in present if i not in law.present]
    lasting = f"{system.names(law.present)} {'coexist' if len(law.present) > 1 else 'persists'}"
    dying = f"{system.names(lost)} {'die' if len(lost) > 1 else 'dies'} out"
    return f"{dying}, and {lasting}" if lost and law.present else dying if lost else lasting


def _verdict(system: System, outcome: Outcome, present: Face) -> str:
    fates = list(dict.fromkeys(_fate(system, law, present) for law in outcome.laws))
    if outcome.escaping is not None:
        fates.append(f"{system.states[outcome.escaping]} grows without bound")
    if not outcome.certain:
        return (
            f"From some starts {', and from some '.join(fates)}. The noise acts in too few directions to "
            "tell whether it does from this one."
        )
    if len(fates) > 1:
        return f"Chance decides: either {'; or '.join(fates)}."
    if not any(system.covariance):
        return f"From this start, {fates[0]}."
    # Growth when rare says nothing of growth when common.
    law = outcome.laws[0]
    reason = None if law.orbit else reach.unsettled(system, system.moving(law.present), [], 500)
    return fates[0] + (f", but by the drift alone {reason}." if isinstance(reason, Unbounded) else ".")
