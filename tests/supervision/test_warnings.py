"""No warning of a library reaches a user, and every one reaches these tests."""

import io
import threading
import warnings
from pathlib import Path

import numpy as np
import pytest

import fpsolve
from fpsolve._cli.console import Console
from fpsolve._cli.main import run
from fpsolve._supervision.silence import silenced

CASES = Path(__file__).parents[1] / "cases"
LOGISTIC = CASES / "logistic.toml"
DENSITY = fpsolve.Problem(dx="-x*dt + dW", start={"x": 0})
# Where a warning is planted, and what a user calls to get there.
WAYS = {
    "_pde.adapt.loop.remedied": lambda result, folder: fpsolve.density(DENSITY),
    "_results.core.solution.evaluate": lambda result, folder: result([0.5]),
    "_results.core.views.sampled": lambda result, folder: result.grid,
    "_results.result.show": lambda result, folder: result.plot(folder / "figure.png"),
    "_results.saving.save": lambda result, folder: result.save(folder),
    "_model.symbolic.calculus.generator": lambda result, folder: fpsolve.generator(DENSITY, "x^2"),
}


@pytest.fixture
def plant(monkeypatch):
    def plant(place):
        module, name = f"fpsolve.{place}".rsplit(".", 1)
        function, calls = getattr(pytest.importorskip(module), name), []

        def noisy(*arguments, **keywords):
            calls.append(np.log(np.zeros(1)))
            warnings.warn("planted", FutureWarning, stacklevel=1)
            return function(*arguments, **keywords)

        monkeypatch.setattr(f"{module}.{name}", noisy)
        return calls

    return plant


@pytest.mark.parametrize("place", WAYS)
def test_the_library_lets_none_out(place, plant, monkeypatch, tmp_path):
    result = fpsolve.density(DENSITY)
    calls = plant(place)
    with pytest.raises(RuntimeWarning):
        WAYS[place](result, tmp_path)
    monkeypatch.delenv("FPSOLVE_WARNINGS")
    filters = list(warnings.filters)
    with np.errstate(all="raise"):  # and pytest makes each warning an error
        WAYS[place](result, tmp_path)
    assert calls and warnings.filters == filters


def test_the_command_lets_none_out(plant, monkeypatch):
    calls, errors = plant("_pde.adapt.loop.remedied"), io.StringIO()
    monkeypatch.delenv("FPSOLVE_WARNINGS")
    assert run(["density", str(LOGISTIC), "--quiet"], Console(io.StringIO(), errors)) == 0
    assert calls and not errors.getvalue()


def test_threads_that_overlap_leave_the_filters_as_they_were(monkeypatch):
    monkeypatch.delenv("FPSOLVE_WARNINGS")
    filters, inside, may_leave = list(warnings.filters), threading.Event(), threading.Event()
    other = threading.Thread(target=silenced(lambda: (inside.set(), may_leave.wait())))
    silenced(lambda: (other.start(), inside.wait()))()
    may_leave.set()
    other.join()
    assert warnings.filters == filters


def test_a_pole_of_the_drift_along_a_wall():
    # The energy x²/2 + y²/2 - log y gives y Rayleigh's law.
    result = fpsolve.density(CASES / "half_plane.toml", tol=1e-2, max_unknowns=4000)
    assert abs(result["mean[y]"].value - np.sqrt(np.pi / 2)) <= result["mean[y]"].error < 0.1
