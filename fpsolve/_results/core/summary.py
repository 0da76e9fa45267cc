"""The numbers of a result. Nothing here communicates, so one rank alone may print them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

from fpsolve._answer import Answer, Estimate
from fpsolve._arrays import Array
from fpsolve._model.quantities import QuantityOfInterest
from fpsolve._results.core import verdict
from fpsolve._results.core.admissible import make_admissible
from fpsolve._results.core.quantity import Quantity

if TYPE_CHECKING:
    from mpi4py import MPI

    from fpsolve._model.problem import Problem


class Summary(Mapping[str, Quantity]):
    """A read-only mapping from a quantity's name to its value and error."""

    question: ClassVar[str]
    _has_tolerance = True
    _ignores_exits = False  # whether paths go on through them

    @staticmethod
    def _possible_quantities(problem: Problem) -> Iterable[QuantityOfInterest]:
        """The question's quantities, among which the names in a file are looked up."""
        return ()

    @property
    def _exits_heading(self) -> str:
        return "Exits, ignored here" if self._ignores_exits else "Exits"

    def __init__(self, problem: Problem, answers: Mapping[str, Answer], comm: MPI.Intracomm) -> None:
        self.problem, self._answers, self.comm = problem, dict(answers), comm
        for answer in answers.values():
            make_admissible(answer, problem.exit_names)
        self._compared = "pde" in answers and "paths" in answers
        self._main = answers["pde"] if self._compared else next(iter(answers.values()))
        self.versions: Mapping[str, str] = {}  # of a loaded result: what computed it
        self._marginal_checks: dict[str, verdict.MarginalCheck] = {}
        if self._compared:
            self._quantities = verdict.compare_quantities(answers["pde"], answers["paths"])
        else:
            estimates = self._main.estimates.items()
            self._quantities = {q.name: Quantity(float(e.value), float(e.error)) for q, e in estimates}
        counted = self._main.details.get("exact_counts", {})
        for name in counted.keys() & self._quantities.keys():
            self._quantities[name] = replace(self._quantities[name], exact=Estimate(**counted[name]))

    def __getitem__(self, name: str) -> Quantity:
        if name not in self._quantities:
            raise KeyError(f"{name!r} is not among the quantities: {', '.join(self._quantities)}")
        return self._quantities[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._quantities)

    def __len__(self) -> int:
        return len(self._quantities)

    @property
    def status(self) -> int:
        """0, or 1 if the tolerance was not reached or the two methods disagree."""
        verdicts = [q.agrees for q in self.values()] + [c.agrees for c in self._marginal_checks.values()]
        return int(not self._main.converged or False in verdicts)

    @property
    def message(self) -> str:
        """Why the status is 1, what went unchecked, and the methods' warnings."""
        said = verdict.sentences(self, self._marginal_checks) if self._compared else []
        explained = not self._has_tolerance or any("tolerance" in note for note in self._main.notes)
        if not self._main.converged and not explained:
            said.append("The tolerance was not reached.")
        said += [note for answer in self._answers.values() for note in answer.notes]
        return " ".join(dict.fromkeys(said))

    @cached_property
    def arrays(self) -> dict[str, Array]:
        """Curves and samples. Where both methods have one, the paths' name begins with "paths:"."""
        arrays = self._main.arrays.copy()
        if self._compared:
            sampled = self._answers["paths"].arrays
            arrays |= {f"paths:{name}" if name in arrays else name: sampled[name] for name in sampled}
        return arrays

    @property
    def details(self) -> dict[str, Any]:
        """How the answer was computed, and what else the question found. After "both", see "paths"."""
        return self._main.details | ({"paths": self._answers["paths"].details} if self._compared else {})
