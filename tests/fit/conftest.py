import numpy as np
import pytest
from scipy import optimize


@pytest.fixture
def matches():
    """Assert that a fit maximises a log likelihood known in closed form, within its numerical error."""

    def matches(result, terms, tol=1e-4, log_likelihood=0.02):
        found = np.array([quantity.value for quantity in result.values()])
        options = {"xatol": 1e-10, "fatol": 1e-12}
        best = optimize.minimize(lambda v: -terms(*v).sum(), found, method="Nelder-Mead", options=options)
        details = result.details
        numerical = np.array(list(details["numerical_error"].values()))
        assert result.status == 0, result.message
        assert (abs(found - best.x) <= numerical + 1e-7).all(), (found, best.x, numerical)
        assert (numerical <= tol * np.maximum(abs(found), list(details["standard_error"].values()))).all()
        assert details["log_likelihood"] == pytest.approx(-best.fun, abs=max(log_likelihood, 50 * tol))

    return matches
