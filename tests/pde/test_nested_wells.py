"""A shallow well that drains into a deep one keeps its weight."""

import numpy as np
import pytest
from scipy.integrate import cumulative_simpson

import fpsolve

EXIT, START = -3.37218102154883, -1.64001047028857
# In s = asinh(x) this is a washboard with the noise 0.9, so the wells of x grow ever wider.
WASHBOARD = fpsolve.Problem(
    dx="(0.405*x + sqrt(1 + x^2)*(-23.49*sin(4*s) - 3.6*s/(1 + s^2)^0.25))*dt + 0.9*sqrt(1 + x^2)*dW",
    definitions={"s": "asinh(x)"},
    start={"x": START},
    exits={"low": f"x <= {EXIT}"},
)


@pytest.mark.parametrize("tol", [1e-3, 1e-4])
def test_a_well_that_holds_a_ten_thousandth_of_the_time(tol):
    s, step = np.linspace(np.arcsinh(EXIT), 10, 200_001, retstep=True)
    drift = -23.49 * np.sin(4 * s) - 3.6 * s / (1 + s * s) ** 0.25
    speed = np.exp(cumulative_simpson(2 * drift / 0.81, dx=step, initial=0))
    beyond = cumulative_simpson(speed[::-1], dx=step, initial=0)[::-1]
    times = cumulative_simpson(2 / 0.81 * beyond / speed, dx=step, initial=0)
    result = fpsolve.exit(WASHBOARD, tol=tol)
    found = result["mean_time"]
    assert result.status == 0 and abs(found.value - np.interp(np.arcsinh(START), s, times)) <= found.error
