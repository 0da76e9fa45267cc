"""Evaluation, marginals, modes and the current, against closed forms."""

import numpy as np
import pytest
from scipy import stats

from fpsolve._fields.current import Current
from fpsolve._fields.field import Field
from fpsolve._fields.linear import LinearMesh
from fpsolve._fields.modes import modes
from fpsolve._model.problem import Problem
from fpsolve._model.symbolic.chart import Axis

LOG = Axis("log", knee=3.0)


def density(synthetic, lines, function, degree=5, **options):
    return Field(synthetic.interpolated(lines, {"p": function}, degree, densities=["p"], **options), "p")


@pytest.mark.parametrize(("dimension", "degree"), [(1, 2), (1, 8), (2, 3), (2, 8), (3, 2), (3, 6)])
def test_polynomials_are_exact_on_graded_anisotropic_cells(synthetic, dimension, degree):
    random = np.random.default_rng(degree)
    slopes = random.uniform(0.2, 0.5, dimension)
    lines = [np.append(0, np.geomspace(1e-9, 1, 6))] * dimension

    def polynomial(*x):
        return (0.3 + sum(a * c for a, c in zip(slopes, x, strict=True))) ** degree

    field = Field(synthetic.interpolated(lines, {"f": polynomial}, degree), "f")
    x = np.vstack([10 ** random.uniform(-10, 0, (500, dimension)), np.zeros(dimension), np.ones(dimension)])
    np.testing.assert_allclose(field(x), polynomial(*x.T), rtol=1e-11)
    assert np.isnan(field(np.array([[1.01], [-0.01], [np.nan], [np.inf]]) * np.ones(dimension))).all()


@pytest.mark.parametrize("dimension", [2, 3])
def test_curved_cells_hold_exactly_the_annulus(synthetic, dimension):
    lines = [np.array([1, 1.01, 1.5, 2]), np.linspace(0, 2 * np.pi, 13), np.array([0.0, 1.0])][:dimension]
    fields = synthetic.interpolated(lines, {"f": lambda x, y, *z: 3 * x - y}, 6, warp=synthetic.polar)
    random = np.random.default_rng(0)
    radii = np.concatenate([random.uniform(0.9, 1.1, 1500), random.uniform(0, 2.1, 1500), [1.0, 2.0] * 50])
    radii = radii[(np.abs(radii - np.rint(radii)) > 2e-4) | (radii == np.rint(radii))]
    others = random.uniform(0, [2 * np.pi, 1], (len(radii), 2))
    x = synthetic.polar(np.column_stack([radii, others])[:, :dimension])
    expected = np.where((radii >= 1) & (radii <= 2), 3 * x[:, 0] - x[:, 1], np.nan)
    np.testing.assert_allclose(Field(fields, "f")(x), expected, atol=1e-9)


def test_an_undershooting_density_is_shown_non_negative_with_mass_one(synthetic):
    field = density(synthetic, [np.linspace(-9, 3, 5)], stats.gamma(3, scale=0.3).pdf, 3, axes=[Axis("log")])
    x = np.geomspace(1e-5, 30, 100_000)
    assert field.undershoot > 0.01
    for values in (field(x[:, None]), field.marginal(0)(x)):
        assert values.min() == 0
        assert np.trapezoid(values, x) == pytest.approx(1, abs=0.01)
    assert field(np.array([[-1.0], [0.0], [1e9]])).tolist() == [0, 0, 0]


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_marginals_of_a_polynomial_density_are_exact(synthetic, dimension):
    random = np.random.default_rng(1)
    lines = [np.sort(np.append(random.random(2), [0, 1])) for _ in range(dimension)]
    shear = np.eye(dimension) + np.triu(np.full((dimension, dimension), 0.37), 1)
    # The last coordinate is left unsheared, and the first is a sum of independent ones.
    field = density(synthetic, lines, lambda *x: 4 * x[-1] ** 3, 3, warp=lambda nodes: nodes @ shear.T)
    x = np.linspace(0, 1, 41)
    np.testing.assert_allclose(field.marginal(dimension - 1).cdf(x), x**4, atol=1e-12)
    np.testing.assert_allclose(field.marginal(dimension - 1)(x), 4 * x**3, atol=1e-11)
    grid = np.linspace(-0.1, 2, 20_001)
    mean = np.trapezoid(1 - field.marginal(0).cdf(grid), grid) - 0.1
    assert mean == pytest.approx(shear[0] @ [*[0.5] * (dimension - 1), 0.8], abs=1e-7)


@pytest.mark.parametrize("sign", [1, -1])
def test_quantiles_and_their_errors_in_log_coordinates(synthetic, sign):
    laws = stats.gamma(0.6, scale=1e-9), stats.gamma(7, scale=1e6)
    axes = [Axis("log", width=sign * 1e-9, knee=3.0), Axis("log", width=7e6, scale=0.5, knee=3.0)]
    lines = [np.linspace(-10.5, 3, 22), np.linspace(-6, 3.6, 14)]
    field = density(synthetic, lines, lambda x, y: laws[0].pdf(sign * x) * laws[1].pdf(y), axes=axes)
    levels = np.array([1e-3, 0.05, 0.5, 0.9, 0.999])
    for axis, (law, turned) in enumerate(zip(laws, (sign, 1), strict=True)):
        marginal, exact = field.marginal(axis), turned * law.ppf(levels if turned > 0 else 1 - levels)
        errors = marginal.quantile_errors(levels)
        assert (np.abs(marginal.quantiles(levels) - exact) <= errors).all()
        assert (errors[1:-1] < 5e-3 * np.abs(exact[1:-1])).all()
        assert (np.abs(marginal(exact) - law.pdf(turned * exact)) <= marginal.error(exact)).all()
        assert marginal.cdf([-1e30, 1e30]) == pytest.approx([0, 1])
    assert field.marginal(1).quantile_errors(1e-15) == np.inf


@pytest.mark.parametrize(("dimension", "accuracy"), [(2, 1e-5), (3, 3e-4)])
def test_marginal_of_a_uniform_annulus(synthetic, dimension, accuracy):
    lines = [np.linspace(1, 2, 3), np.linspace(0, 2 * np.pi, 17), np.array([0.0, 1.0])][:dimension]
    marginal = density(synthetic, lines, lambda x, *_: 1 + 0 * x, 4, warp=synthetic.polar).marginal(0)

    def area(radius, x):
        t = np.clip(x / radius, -1, 1)
        return radius**2 * (t * np.sqrt(1 - t**2) + np.arcsin(t) + np.pi / 2)

    x = np.linspace(-2, 2, 83)
    miss = np.abs(marginal.cdf(x) - (area(2, x) - area(1, x)) / (3 * np.pi))
    assert miss.max() < accuracy
    assert (miss <= marginal.cdf_error(x)).all()


def test_modes_are_those_of_the_users_coordinates(synthetic):
    lines = [np.linspace(-6, 3.2, 16), np.linspace(-2.5, 2.5, 21)]
    field = density(
        synthetic,
        lines,
        lambda x, y: stats.gamma(3).pdf(x) * np.exp(-4 * (y**2 - 1) ** 2),
        axes=[LOG, Axis()],
    )
    found = sorted(modes(field), key=lambda mode: mode.point[1])
    assert len(found) == 2
    for mode, exact in zip(found, ([2, -1], [2, 1]), strict=True):
        assert (np.abs(mode.point - exact) <= mode.error).all()
        assert (np.abs(mode.point - exact) < 1e-3).all()
        assert (mode.error < 0.1).all()


def test_a_density_that_is_infinite_at_zero_has_its_mode_there(synthetic):
    (mode,) = modes(density(synthetic, [np.linspace(-10.5, 3, 40)], stats.gamma(0.6).pdf, axes=[LOG]))
    assert mode.point[0] <= 1.001 * mode.error[0] < 1e-5


def test_a_ridge_is_one_mode_whose_error_covers_it(synthetic):
    lines = [np.linspace(-2, 2, 15)] * 2
    (mode,) = modes(density(synthetic, lines, lambda x, y: np.exp(-3 * (x**2 + y**2 - 1) ** 2)))
    assert np.hypot(*mode.point) == pytest.approx(1, abs=0.01)
    assert mode.error.min() > 0.9


def test_the_current_of_a_rotated_gibbs_density(synthetic):
    # With the stream function x y p of the Gamma laws, the drift is that of detailed balance plus J/p.
    problem = Problem(
        dx="x*(4 - x + (3 - y))*dt + sqrt(2)*x*dW1",
        dy="y*(4 - y - (3 - x))*dt + sqrt(2)*y*dW2",
        start={"x": 1, "y": 1},
    )
    law = stats.gamma(3)
    field = density(
        synthetic, [np.linspace(-6, 3.2, 20)] * 2, lambda x, y: law.pdf(x) * law.pdf(y), 7, axes=[LOG] * 2
    )
    points = np.random.default_rng(2).uniform(0.5, 6, (50, 2))
    x, y = points.T
    exact = np.column_stack([x * (3 - y), -y * (3 - x)]) * (law.pdf(x) * law.pdf(y))[:, None]
    current = Current(problem, field)
    np.testing.assert_allclose(current.at(field.locate(points)), exact, atol=2e-5)
    assert not current.at(field.locate(np.array([[-1.0, 1.0]]))).any()


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_straight_cells_share_their_points_and_fill_the_domain(synthetic, dimension):
    fields = synthetic.interpolated([np.array([0, 1e-7, 0.3, 1])] * dimension, {"f": lambda x, *_: x**3}, 3)
    mesh = LinearMesh(fields, 4)
    assert len(mesh.points) == 13**dimension
    volumes = np.linalg.det(np.diff(mesh.points[mesh.simplices], axis=1))
    assert volumes.min() > 0
    assert volumes.sum() == pytest.approx([1, 2, 6][dimension - 1])
    np.testing.assert_allclose(mesh.sample(fields.values["f"]), mesh.points[:, 0] ** 3, atol=1e-13)
    np.testing.assert_allclose(mesh.gradients("f")[:, 0], 3 * mesh.points[:, 0] ** 2, atol=1e-6)
