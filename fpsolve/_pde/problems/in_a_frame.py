"""`evolve` and `exit` where bounds move: solved in a frame that holds them still, and told in the user's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from fpsolve._answer import PDE_PROBABILITY_FLOOR, Answer, Estimate
from fpsolve._arrays import Array
from fpsolve._dynamics.claims.claim import Evidence
from fpsolve._dynamics.domain.moving import Frame
from fpsolve._errors import InputError
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import (
    DECAY_RATE,
    Covariance,
    ExitProbability,
    Mean,
    MeanTimeGiven,
    moments,
    scales,
)
from fpsolve._pde.problems import transient
from fpsolve._pde.problems.exit import exit_answer, exit_law
from fpsolve._settings import PDE_TOLERANCE, Settings


def evolve(
    problem: Problem, times: Sequence[float], settings: Settings, initial: sp.Basic | None = None
) -> Answer:
    if not (frame := Frame.of(problem)).maps:
        return transient.evolve(problem, times, settings, initial)
    if times[-1] >= (closing := frame.closing_time):
        raise InputError(
            f"--until: the bounds meet at t = {closing:.6g}, where all paths end. Ask for an earlier time."
        )
    answer, tol = (
        _in_users_frame(frame, transient.evolve(frame.still(), times, settings, initial)),
        settings.tol,
    )
    # A mean may be far smaller than it is in the frame, and is then wanted to more digits there.
    if answer.converged and (excess := _excess(answer, tol or PDE_TOLERANCE)) > 1:
        with (finer := replace(settings, tol=(tol or PDE_TOLERANCE) / (2 * excess))).asked():
            answer = _in_users_frame(frame, transient.evolve(frame.still(), times, finer, initial))
        answer.converged &= _excess(answer, tol or PDE_TOLERANCE) <= 1
    return answer


def _excess(answer: Answer, tol: float) -> float:
    sizes = scales({q: e.value for q, e in answer.estimates.items()}, {}, PDE_PROBABILITY_FLOOR)
    return max(
        (e.error / (tol * sizes[q]) for q, e in answer.estimates.items() if isinstance(q, Mean)), default=0
    )


def _in_users_frame(frame: Frame, answer: Answer) -> Answer:
    times, states = answer.arrays["times"], frame.problem.states
    offsets, widths = (dict(zip(states, each.T, strict=True)) for each in frame.at(times))
    for q in [q for q in moments(frame.problem) if isinstance(q, Mean | Covariance) and answer.curve(q)]:
        values, errors = answer.curve(q)
        factor = widths[q.state] if isinstance(q, Mean) else widths[q.first] * widths[q.second]
        values, errors = factor * values + (offsets[q.state] if isinstance(q, Mean) else 0), factor * errors
        answer.set_curve(q, values, errors)
        if q in answer.estimates:
            answer.estimates[q] = Estimate(float(values[-1]), float(errors[-1]))
    for fields in filter(None, [answer.fields, answer.fields and answer.fields.coarser]):
        charts = {name: frame.chart(fields.chart, t) for name, t in zip(fields.values, times, strict=False)}
        fields.chart = charts.popitem()[1] if charts else fields.chart
        fields.charts = charts
    return answer


def exit(problem: Problem, settings: Settings, evidence: Evidence | None = None) -> Answer:
    if not problem.depends_on_time:
        return exit_answer.exit(problem, settings, evidence)
    still = (frame := Frame.of(problem)).still()
    if still.depends_on_time:
        answer = exit_law.until_exit(still, settings, frame.closing_time)
        unseen = (q for q in answer.estimates if isinstance(q, MeanTimeGiven))
        for q in [q for q in unseen if not answer.estimates[ExitProbability(q.exit)].value > 0]:
            del answer.estimates[q]
        return answer
    # A bound that moves at a steady speed may leave no time in the model. Only the places then differ.
    answer = exit_answer.exit(still, settings, evidence)
    answer.estimates.pop(DECAY_RATE, None)
    answer.notes, answer.arrays = [note for note in answer.notes if not note.startswith(DECAY_RATE.name)], {}
    if answer.fields:
        answer.fields.drop(answer.fields.densities)
    return answer


def exit_densities(problem: Problem, times: Array, settings: Settings) -> dict[str, Array]:
    """They are zero from the time at which the bounds meet."""
    frame = Frame.of(problem)
    arrays = exit_law.exit_densities(frame.still(), early := times[times < frame.closing_time], settings)
    padding = (0, len(times) - len(early)), (0, 0)
    return {key: np.pad(each, padding) if each.ndim > 1 else times for key, each in arrays.items()}
