"""The picture of a density within each regime."""

from __future__ import annotations

from collections.abc import Iterator

from fpsolve._fields.fields import GIVEN
from fpsolve._questions.figures.evolve import side_by_side
from fpsolve._results.core.solution import Solution
from fpsolve._results.figures.distribution import Distribution
from fpsolve._results.figures.picture import Picture

_MOST_REGIMES = 9


def pictures(result: Solution, shown: Distribution) -> Iterator[Picture]:
    names = [name for name in result.field_names if shown.field and name.startswith(shown.field.name + GIVEN)]
    if len(names) > 1:
        fields = {name.partition(GIVEN)[2]: result._field(name) for name in names[:_MOST_REGIMES]}
        yield side_by_side(result, fields, "regimes", "given each regime")
