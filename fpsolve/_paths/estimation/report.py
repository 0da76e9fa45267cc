"""An outcome as an Answer, with a sentence for everything that a user must know."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from fpsolve._answer import Answer, Estimate
from fpsolve._arrays import Array
from fpsolve._model.parse.names import listed
from fpsolve._model.quantities import Values
from fpsolve._paths.estimation.refinement import Outcome
from fpsolve._paths.sampler import Sampler
from fpsolve._supervision import deadline


def lost_share(outcome: Outcome) -> float:
    """The share of the paths whose fate is not known."""
    return (outcome.run.blown_up + outcome.run.unfinished) / outcome.run.paths


def report(sampler: Sampler, outcome: Outcome, extra_errors: Array, reasons: Sequence[str] = ()) -> Answer:
    """`extra_errors` stand for what the paths did not see, and `reasons` say why."""
    found, run = outcome.assessment, outcome.run
    reported = run.estimator.reported.items()
    errors, biases = found.errors + extra_errors, found.bias + extra_errors
    notes = [*_lost(sampler, outcome), *reasons]
    bounded = {quantity.name: k for quantity, k in reported if math.isfinite(extra_errors[k])}
    if heavy := [name for name, k in bounded.items() if math.isinf(found.tails[k])]:
        notes.append(f"A few extreme paths dominate {listed(heavy)}, which may be infinite.")
    if undefined := [name for name, k in bounded.items() if not math.isfinite(found.values[k])]:
        notes.append(
            f"No value was found for {listed(undefined)}: it is undefined on some paths, or none was left."
        )
    short = outcome.targets < found.errors
    missed = {name: k for name, k in bounded.items() if short[k] and name not in heavy + undefined}
    if missed:
        note = f"The paths did not reach the tolerance for {listed(missed)}."
        if sampler.is_check:
            worst = max(found.errors[k] / outcome.targets[k] for k in missed.values()) * sampler.tolerance
            note = f"The paths' error in {listed(missed)} is up to {worst:.1%}."
        notes.append(f"{note} {_remedy(sampler, outcome)}")
    elif outcome.is_cut_short:
        notes.append(f"There were {run.paths:,} paths when {deadline.name()} ended the work.")
    if not outcome.is_cut_short and run.paths < (sampler.settings.paths or 0):
        notes.append(f"Only {run.paths:,} paths fit the budget of {sampler.budget:.1e} steps (--max-steps).")
    details = sampler.details(run.stepping, run.paths) | {
        "blown_up": run.blown_up,
        "still_running": run.unfinished,
        "standard_error": {quantity.name: float(found.standard_errors[k]) for quantity, k in reported},
        "bias": {quantity.name: float(biases[k]) for quantity, k in reported},
    }
    estimates = {quantity: Estimate(float(found.values[k]), float(errors[k])) for quantity, k in reported}
    answer = Answer("paths", estimates, not notes, notes, run.kept(), outcome.history, details)
    if sampler.is_manual and not sampler.dynamics.is_exact and run.stepping.longest > 2 * run.estimator.scale:
        answer.notes.append(
            f"Warning: --dt is longer than the model's time scale, about {run.estimator.scale:.2g}, "
            "and the error leaves out the step's bias."
        )
    return answer


def inconclusive(sampler: Sampler, values: Values, reason: str) -> Answer:
    """The answer of paths that cannot see what was asked."""
    estimates = {quantity: Estimate(float(value), math.inf) for quantity, value in values.items()}
    return Answer("paths", estimates, False, [reason], details=sampler.details())


def _lost(sampler: Sampler, outcome: Outcome) -> list[str]:
    run, notes = outcome.run, []
    if run.blown_up:
        remedy = " Try a shorter --dt." if sampler.settings.dt else " Shorter steps did not cure it."
        notes.append(f"{run.blown_up:,} of {run.paths:,} paths blew up or left the model's domain.{remedy}")
    if run.unfinished and run.estimator.ends_at_last_stop:
        notes.append(
            f"{run.unfinished:,} of {run.paths:,} paths were given up, as their steps became too short."
        )
    return notes


def _remedy(sampler: Sampler, outcome: Outcome) -> str:
    if outcome.is_cut_short:
        return f"There is no more room within {deadline.name()}."
    if sampler.settings.dt and np.any(outcome.assessment.certain_bias > 0.5 * outcome.targets):
        return "The step's bias is too large: give a shorter --dt, or none."
    if sampler.settings.paths:
        return "Give more --paths, or leave their number open."
    if sampler.is_check:
        return f"For a closer check, raise --max-steps above {sampler.budget:.1e}."
    return f"It would take more than the budget of {sampler.budget:.1e} steps: raise --max-steps or --tol."
