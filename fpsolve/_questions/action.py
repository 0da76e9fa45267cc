"""The most likely way to each exit."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Unpack

import numpy as np

from fpsolve._answer import Answer, Estimate
from fpsolve._dynamics.domain.checks import check_domain, unreachable_exits
from fpsolve._errors import InputError
from fpsolve._model.parse.names import blame, in_words, quoted
from fpsolve._model.problem import TIME, Problem
from fpsolve._model.quantities import Action, QuantityOfInterest
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._model.symbolic.periodic import wrap
from fpsolve._parallel import limited_blas, on_root
from fpsolve._questions.figures.action import pictures
from fpsolve._questions.options import Options, make_settings
from fpsolve._questions.suitability import ProblemOrFile, as_problem, check_autonomous
from fpsolve._questions.supervised import mark_if_cut_short, supervised
from fpsolve._questions.supplements.negative_rates import Clipped
from fpsolve._results.report.tables import Table
from fpsolve._results.result import Result
from fpsolve._settings import PDE_TOLERANCE
from fpsolve._supervision import deadline

if TYPE_CHECKING:
    from fpsolve._action.least import Way

_OPTIONS = ("tol", "comm", "progress", "max_time", "threads", "workspace")  # a sweep gives the last two
_MOST_LISTED = 4  # states of a point, and other minima, in the table


@supervised
def action(problem: ProblemOrFile, **options: Unpack[Options]) -> Result:
    """The least ½∫|u|² dt of a control that steers dx = b dt + σu dt from the start to each exit.

    The path may last any time, and meets no other exit. For small noise it is the most likely way, and the
    mean time is roughly e^action. The minimum is the least of those that several first guesses lead to.

    Quantities: action[EXIT]. Arrays: times[EXIT], points[EXIT], controls[EXIT] and actions[EXIT].
    """
    problem = as_problem(problem)
    for name in (name for name, value in options.items() if value is not None and name not in _OPTIONS):
        raise InputError(f"`action` has no option {quoted(name)}. It takes tol, max_time, progress and comm.")
    with blame(problem.source), deadline.interruptible():
        _check(problem)
        solved, warnings = _admissible(problem)
    settings = make_settings(options)

    def alone() -> Answer:
        """A path is a small problem, so one rank solves it, and the bits cannot depend on their number."""
        with deadline.among(None):
            return _answer(solved, settings.tol or PDE_TOLERANCE)

    with limited_blas(settings.comm), blame(problem.source):
        answer = on_root(settings.comm, alone)
    mark_if_cut_short(answer)
    answer.notes += warnings
    return ActionResult(problem, {"control": answer}, settings.comm)


def _check(problem: Problem) -> None:
    if problem.mesh:
        raise InputError("[mesh]: `action` needs boundaries that are formulas. Use [exits] and [walls].")
    if not problem.exit_names:
        raise InputError('[exits]: there is nowhere to go. Add one, as in extinct = "x <= 0.01".')
    for name in problem.jumps:
        raise InputError(
            f"[jumps] {name}: `action` cannot take jumps or regimes. Use [events], or ask `exit`."
        )
    for name in problem.exit_rates:
        raise InputError(
            f"[exits] {name}: `action` cannot take an exit at a rate, which is no place to steer to. "
            "Remove it, or ask `exit`."
        )
    for delay in problem.delays:
        raise InputError(
            f"[equations]: `action` cannot take the delay in {quoted(delay.symbol)}. "
            "Write the present state in its place, or ask `exit` with --method paths."
        )
    if any(
        f.has(TIME) for f in (*problem.drift, problem.noise, *problem.exits.values(), *problem.walls.values())
    ):
        check_autonomous("action", problem, with_exits=True)


def _admissible(problem: Problem) -> tuple[Problem, list[str]]:
    """The problem to solve, and warnings. That an exit is out of reach is said with its action."""
    try:
        warnings = check_domain(problem)
    except InputError:
        if not (clipped := Clipped.of(problem, True)):
            raise
        problem = clipped.problem
        warnings = [
            *check_domain(problem),
            "Warning: where an event's rate is negative, it is taken as zero.",
        ]
    closed = [f"Warning: the exit {quoted(name)}" for name in unreachable_exits(problem)]
    return problem, [warning for warning in warnings if not warning.startswith(tuple(closed))]


def _answer(problem: Problem, tol: float) -> Answer:
    from fpsolve._action.hamiltonian import Hamiltonian  # these need SciPy
    from fpsolve._action.least import least_action

    with deadline.interruptible():
        system, closed = Hamiltonian(problem), dict(_out_of_reach(problem))
    answer = Answer("control", {}, details={"tolerance": tol, "first_guesses": {}, "local_minima": {}})
    names = [name for name in problem.exit_names if name not in closed]
    ways = {}
    for k, name in enumerate(names):
        with deadline.share(1 / (len(names) - k)):
            ways[name] = least_action(system, name, tol)
    if deadline.was_reached() and not closed and not any(way.route for way in ways.values()):
        raise deadline.giving_up()
    for name in problem.exit_names:
        if name in closed:
            answer.estimates[Action(name)] = Estimate(math.inf, 0.0)
            answer.notes.append(f"No control reaches the exit {quoted(name)}: {closed[name]}.")
        else:
            _enter(answer, problem, name, ways[name])
    if searched := [Action(name).name for name, way in ways.items() if way.estimate.value > 0]:
        subject = f"{in_words(searched)} is" if len(searched) == 1 else "Each action above zero is"
        answer.notes.append(
            f"{subject} the least one found from several first guesses; a lower one may exist."
        )
    return answer


def _out_of_reach(problem: Problem) -> Iterator[tuple[str, str]]:
    """The exits of which that is proved, each with the reason."""
    from fpsolve._dynamics.claims.access import never_holds

    plain = unreachable_exits(problem)
    for name, condition in problem.exits.items():
        if name in plain:
            yield name, plain[name]
        elif never_holds(problem, condition):
            yield name, "by interval arithmetic, its condition holds nowhere that paths go"


def _enter(answer: Answer, problem: Problem, name: str, way: Way) -> None:
    quantity = Action(name)
    answer.estimates[quantity] = way.estimate
    answer.details["first_guesses"][name], answer.details["local_minima"][name] = way.guesses, way.actions
    if way.shortfall:
        answer.converged = False
        hint = " It may be out of any control's reach, behind another exit or where the noise does not lead."
        answer.notes.append(
            f"The tolerance was not reached for {quantity.name}: {way.shortfall}."
            + hint * (way.route is None and not deadline.was_reached())
        )
    if way.vanishes:
        answer.notes.append(
            f"{quantity.name} falls towards 0 as the path takes longer, and is below its error."
        )
    if route := way.route:
        noise = vectorised(problem, problem.noise)(wrap(problem, route.points)[0])
        # At an exit on which a rate vanishes, rounding may leave that negative.
        noise = np.nan_to_num(noise).reshape(len(route.times), *problem.noise.shape)
        controls = np.einsum("tij,ti->tj", noise, route.momenta)
        arrays = {
            "times": route.times,
            "points": route.points,
            "controls": controls,
            "actions": route.actions,
        }
        answer.arrays |= {f"{kind}[{name}]": array for kind, array in arrays.items()}


class ActionResult(Result):
    question, _heading, _is_solved = "action", "The least action to each exit", False
    _pictures = pictures

    @staticmethod
    def _possible_quantities(problem: Problem) -> list[QuantityOfInterest]:
        return list(map(Action, problem.exit_names))

    def _reached(self) -> list[str]:
        return [name for name in self.problem.exit_names if f"points[{name}]" in self.arrays]

    def _own_tables(self) -> list[Table]:
        rows, states = [], self.problem.states[:_MOST_LISTED]
        for name in self._reached():
            points = self.arrays[f"points[{name}]"]
            # To a hundredth of the state's range, since the action hardly changes along the exit.
            sizes = np.maximum(np.ptp(points, axis=0), np.abs(points).max(axis=0) / 100)
            sizes = np.where(
                (points > 0).all(axis=0) & (points[-1] > 1e-3 * sizes), np.minimum(sizes, points[-1]), sizes
            )
            digits = 2 - np.floor(np.log10(np.where(sizes > 0, sizes, 1.0))).astype(int)
            end = [
                f"{round(x, d) + 0.0:.6g}"
                for x, d in zip(wrap(self.problem, points[-1])[0], digits, strict=True)
            ]
            others = self.details["local_minima"][name][1 : _MOST_LISTED + 1]
            rows.append([name, *end[: len(states)], ", ".join(f"{float(x):.3g}" for x in others) or "none"])
        return [Table("Where each way ends, roughly", ["exit", *states, "other local minima"], rows)]

    def _sheets(self) -> dict[str, Table]:
        controls = [f"u{k + 1}" for k in range(self.problem.noise.shape[1])]
        rows = [
            [name, *row]
            for name in self._reached()
            for row in np.column_stack(
                [self.arrays[f"{kind}[{name}]"] for kind in ("times", "points", "controls", "actions")]
            ).tolist()
        ]
        columns = ["exit", "t", *self.problem.states, *controls, "action so far"]
        return super()._sheets() | {"ways": Table("", columns, rows)}
