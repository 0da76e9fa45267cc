"""An outcome as an Answer, with a sentence for everything that a user must know."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from fpsolve._answer import Answer, Estimate
from fpsolve._arrays import Array
from fpsolve._model.parse.names import listed
from fpsolve._paths.estimation.ladder import Outcome
from fpsolve._paths.study import Study


def lost_share(outcome: Outcome) -> float:
    """The share of the paths whose fate is not known."""
    return (outcome.tally.blown_up + outcome.tally.unfinished) / outcome.tally.paths


def report(
    study: Study, outcome: Outcome, places: Mapping[str, int], doubt: Array, reasons: Sequence[str] = ()
) -> Answer:
    """`places` gives each name's quantity. `doubt` is added to the errors, and `reasons` say why."""
    found, tally = outcome.assessment, outcome.tally
    errors = found.errors + doubt
    notes = [*_lost(study, outcome), *reasons]
    heavy = [name for name, k in places.items() if math.isinf(found.tails[k]) and math.isfinite(doubt[k])]
    if heavy:
        notes.append(f"A few extreme paths dominate {listed(heavy)}, which may be infinite.")
    undefined = [
        name for name, k in places.items() if not math.isfinite(found.values[k]) and math.isfinite(doubt[k])
    ]
    if undefined:
        notes.append(
            f"No value was found for {listed(undefined)}: it is undefined on some paths, or none was left."
        )
    missed = [name for name, k in places.items() if outcome.targets[k] < found.errors[k]]
    missed = [name for name in missed if name not in heavy + undefined and math.isfinite(doubt[places[name]])]
    if missed and study.is_check:
        worst = max(found.errors[places[name]] / outcome.targets[places[name]] for name in missed)
        notes.append(
            f"The paths' error in {listed(missed)} is up to {worst * study.tolerance:.1%}. "
            + _remedy(study, outcome)
        )
    elif missed:
        notes.append(f"The paths did not reach the tolerance for {listed(missed)}. {_remedy(study, outcome)}")
    details = study.details(tally.stepping, tally.paths) | {
        "blown_up": tally.blown_up,
        "still_running": tally.unfinished,
        "standard_error": {name: float(found.standard_errors[k]) for name, k in places.items()},
        "bias": {name: float(found.bias[k] + doubt[k]) for name, k in places.items()},
    }
    estimates = {name: Estimate(float(found.values[k]), float(errors[k])) for name, k in places.items()}
    answer = Answer("paths", estimates, not notes, notes, history=outcome.history, details=details)
    if study.by_hand and tally.stepping.longest > 2 * tally.experiment.scale:
        answer.notes.append(
            f"Warning: --dt is longer than the model's time scale, about {tally.experiment.scale:.2g}, "
            "and the error leaves out the step's bias."
        )
    return answer


def blind(study: Study, values: Mapping[str, float], reason: str) -> Answer:
    """The answer of paths that cannot see what was asked."""
    estimates = {name: Estimate(float(value), math.inf) for name, value in values.items()}
    return Answer("paths", estimates, False, [reason], details=study.details())


def _lost(study: Study, outcome: Outcome) -> list[str]:
    tally, notes = outcome.tally, []
    if tally.blown_up:
        remedy = " Try a shorter --dt." if study.settings.dt else " Shorter steps did not cure it."
        notes.append(
            f"{tally.blown_up:,} of {tally.paths:,} paths blew up or left the model's domain.{remedy}"
        )
    if tally.unfinished and tally.experiment.ends_at_last_stop:
        notes.append(
            f"{tally.unfinished:,} of {tally.paths:,} paths were given up, as their steps became too short."
        )
    return notes


def _remedy(study: Study, outcome: Outcome) -> str:
    if study.settings.dt and np.any(outcome.assessment.certain_bias > 0.5 * outcome.targets):
        return "The step's bias is too large: give a shorter --dt, or none."
    if study.settings.paths:
        return "Give more --paths, or leave their number open."
    if study.is_check:
        return f"For a closer check, raise --max-steps above {study.budget:.1e}."
    return f"It would take more than the budget of {study.budget:.1e} steps: raise --max-steps or --tol."
