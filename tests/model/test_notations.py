"""Models as other languages write them are read, or refused with a spelling of the same model."""

import math
import re
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fpsolve import InputError, Problem
from fpsolve._model.symbolic.evaluate import vectorised

NAMES = {"r": 2, "K": 5, "sigma": 0.5, "nu": 3, "tau": 0.25, "beta_1": 7, "ρ": 0.1, "theta": 4, "alpha": 6}
X, U = 0.7, 1.3


def problem(dx, du="dW9", **tables):
    return Problem(dx=dx, du=du, start={"x": X, "u": U}, parameters=NAMES, **tables)


def from_toml(dx, quotes='"', names=NAMES):
    parameters = "".join(f'"{name}" = {value}\n' for name, value in names.items())
    equations = f'dx = {quotes}{dx}{quotes}\ndu = "dW9"'
    return Problem.from_toml(f"[parameters]\n{parameters}[equations]\n{equations}\n[start]\nx = {X}\nu = {U}")


def coefficients(problem):
    return vectorised(problem, [*problem.drift, *problem.covariance])([X, U]).tolist()


@pytest.mark.parametrize(
    "text, expected",
    [
        (r"\sigma*\sqrt{x}", 0.5 * math.sqrt(X)),
        (r"r \cdot x \times \left(1 - \frac{x}{K}\right)", 2 * X * (1 - X / 5)),
        (r"\frac{x + 1}{K*\tau}^2 / \frac12", 2 * ((X + 1) / 1.25) ** 2),
        (r"\dfrac{\frac{x}{2}}{\sqrt[3]{u + 1}}", X / 2 / (U + 1) ** (1 / 3)),
        (r"-\nu*u", -3 * U),
        (r"\beta_1 + \beta_{1} + \rho + \theta + \tau", 18.35),
        (
            r"\mathrm{e}^{-\alpha*x} + \exp\left\{u\right\} + \tanh(x_t)",
            math.exp(-6 * X) + math.exp(U) + math.tanh(X),
        ),
        (r"$\sqrt x*\cos(\pi)*(x \le 1 \land u \geq 1)$", -math.sqrt(X)),
        (
            "np.exp(x) + math.sqrt(u)*numpy.pi + np.maximum(x, 1) + np.e",
            math.exp(X) + math.sqrt(U) * math.pi + 1 + math.e,
        ),
        ("r.*x.^2./K + 2.*x + 2.^u + exp.(x)", 2 * X**2 / 5 + 2 * X + 2**U + math.exp(X)),
        ("x[t]*u[t]", X * U),
    ],
)
def test_other_notations_are_read(text, expected):
    forms = [problem(f"({text})*dt"), *(from_toml(f"({text})*dt", quotes) for quotes in ('"', "'", '"""'))]
    for read in (*forms, Problem.from_toml(forms[1].to_toml())):
        assert coefficients(read)[0] == pytest.approx(expected, rel=1e-14)


def test_a_line_end_before_u_is_no_nu():
    assert coefficients(from_toml("-\nu*u*dt", '"""'))[0] == pytest.approx(-(U**2))
    assert coefficients(from_toml(r"-\nu*u*dt", names={"r": 1}))[0] == pytest.approx(-(U**2))
    assert coefficients(from_toml(r"x*dt\n+\tu*dt"))[0] == pytest.approx(X + U)
    assert coefficients(problem("nu*dt -\nu*u*dt"))[0] == pytest.approx(3 - U**2)
    saved = Problem.from_toml(from_toml("-\nu*u*dt", '"""').to_toml()).with_tables(exits={"far": "x > 9"})
    assert coefficients(saved)[0] == pytest.approx(-(U**2))
    written = Problem.from_file(Path(__file__).with_name("latex_nu.toml"))
    assert vectorised(written, written.drift)([3.0]) == -6


def test_control_characters_from_pythons_strings():
    assert coefficients(problem("(\beta_1*\frac{\theta}{\rho} + \alpha)*dt"))[0] == pytest.approx(286)
    with pytest.raises(InputError, match="what Python makes of .nu.*raw string"):
        problem("-\nu*u*dt")


def test_a_library_function_is_not_the_users_name():
    own = Problem(dx="(np.pi + pi + np.exp(exp))*dt", parameters={"pi": 1, "exp": 0}, start={"x": 0})
    assert vectorised(own, own.drift)([0.0]) == pytest.approx(math.pi + 2)


def test_noises_by_index_are_independent():
    assert problem("dW[1] + dW[2]", "3*dW[1] + dW[t]").covariance.tolist() == [[2, 3], [3, 10]]


def test_a_state_called_xi_is_no_noise():
    own = Problem(dx="xi(t)*dt", dxi="-xi(t)*dt + dW", start={"x": 0, "xi": 2})
    assert vectorised(own, own.drift)([0.0, 2.0]).tolist() == [2, -2]


def followed(dx, du):
    """The problem that taking each suggestion in turn leads to."""
    equations = {"dx": dx, "du": du}
    for _ in range(4):
        try:
            return problem(**equations)
        except InputError as error:
            key, spelling = re.search(r"\] (d.): .*?(?:mean|write) '(.*?)'", str(error)).groups()
            equations[key] = spelling
    raise AssertionError(equations)


@pytest.mark.parametrize(
    "written, meant",
    [
        (
            (
                r"r x \left(1 - \frac{x}{K}\right)\mathrm{d}t + \sigma x \, \mathrm{d} W_t",
                r"\frac{1}{2}\sigma^2 dW_t",
            ),
            ("r*x*(1 - x/K)*dt + sigma*x*dW", "sigma^2/2*dW"),
        ),
        (("2x dW[1] + u dW[2]", "x[t] dW[2]"), ("2*x*dW1 + u*dW2", "x*dW2")),
        ((r"-x_{t-\tau} dt + dW", "dt"), ("-x(t - tau)*dt + dW", "dt")),
        (
            ("x*(r + sigma*xi(t))", "(-u + xi(t) + 2*eta(t))*dt"),
            ("r*x*dt + sigma*x*dW1", "-u*dt + dW1 + 2*dW2"),
        ),
        ((r"-x + \xi_1(t)", r"\xi_2(t)"), ("-x*dt + dW1", "dW2")),
    ],
)
def test_suggestions_lead_to_the_same_model(written, meant):
    assert coefficients(followed(*written)) == pytest.approx(coefficients(problem(*meant)))


@pytest.mark.parametrize(
    "dx, says, never",
    [
        ("dW(1) + dW(2)", "'dW1'", "*"),
        ("dW 1 + dW 2", "Write dW1", "dW*"),
        ("2x dW(2)", "'2*x*dW(2)'", "dW*"),
        ("x[1]*dt", "has an index", "x*"),
        ("x(2)*dt", "has an index", "x*"),
        ("x[i]*dt", "has an index", "x*"),
        ("x[t-1]*dt", "x(t-1) for a delay", "x*"),
        ("f(x)*dt", "without arguments", "Did you mean"),
        ("f(x, u)*dt", "without arguments", "f*"),
        ("r(t)*dt", "define r in [definitions]", "r*"),
        ("x²(t)*dt", "x(t)^2", "*(t)"),
        ("r x^2(t) dt", "'r*x^2(t)*dt'", "*(t)"),
        ("sin⁻¹(x)*dt", "arcsin", ")^-1"),
        ("sin^-1(x)*dt", "arcsin", "1*("),
        ("dw4", "'dW4'", "dW3"),
        ("dN_t", "[jumps]", "Did you mean"),
        (r"x^{\theta}(t)*dt", "next to the state", "*(t)"),
        (r"\sqrt x(t)*dt", "next to the state", "*(t)"),
        ("x^r(t - tau)*dt", "x(t - tau)^r", "Did you mean"),
        ("(r*(K - x)^+ - r*x)*dt", "max(a, 0)", "Did you mean"),
        ("(K - x)^{+}*dt", "max(a, 0)", "Did you mean"),
        ("r/Kx*dt", "under one '/'", "under one '^'"),
        ("r/K(1 + x)*dt", "under one '/'", "under one '^'"),
        (r"\sqrt{2d}*dW", "sqrt(2*d)", "one number"),
        ("dW_1(t) + dW_{1t}", "one noise or two", "Did you mean"),
        ("dZ1 + dW1", "'dW_Z1'", "'dW1'"),
        ("log1p(x)*dt", "unknown", "log10"),
        ("np.max(x, 0)*dt", "np.maximum", "'max'"),
        ("rx(t)*dt", "'r*x(t)'", "*(t)"),
        ("x + r*dt", "state before the step", "dW'"),
        ("xi(t)^2", "not linear in xi", "dW_xi"),
        ("x*xi(t)", "stratonovich", "*(t)"),
        ("x*np.random.randn()", "write dW", "Did you mean"),
        (r"\bar{x}*dt", "plain name", "Did you mean"),
        (r"\frac{x}*dt", "lacks an argument", "Did you mean"),
    ],
)
def test_a_refusal_suggests_no_other_model(dx, says, never):
    with pytest.raises(InputError, match=re.escape(says)) as refusal:
        problem(dx, definitions={"f": "x^2"})
    assert never not in str(refusal.value).replace(dx, "").replace("put * for", "")


@pytest.mark.parametrize(
    "tables, meant",
    [
        (
            {"drift": {"x": "1 - x", "u": 0}, "diffusion": {"x": "sigma", "u": "u"}},
            ("(1 - x)*dt + sigma*dW1", "u*dW2"),
        ),
        ({"drift": ["u", "-x"], "noise": [[1, 0], ["x", 2]]}, ("u*dt + dW1", "-x*dt + x*dW1 + 2*dW2")),
        ({"equations": {"dx": {"drift": "u"}, "du": {"drift": 1, "diffusion": "K"}}}, ("u*dt", "dt + K*dW")),
    ],
)
def test_a_drift_and_a_diffusion_apart_are_refused_with_their_equations(tables, meant):
    with pytest.raises(InputError, match="If it is a variance") as refusal:
        Problem(start={"x": X, "u": U}, parameters=NAMES, **tables)
    suggested = dict(re.findall(r'(d.) = "(.*?)"', str(refusal.value)))
    assert coefficients(problem(**suggested)) == coefficients(problem(*meant))
    assert Problem(drift="dW", start={"rift": 0}).states == ("rift",)


PIECES = [
    *"{}[]()_^$\\ *x2\n\t\b",
    "\\frac",
    "\\sqrt",
    "\\nu",
    "\\left",
    "\\mathrm",
    "dW",
    "xi(t)",
    "np.",
    "dt",
    "t",
]


@settings(max_examples=400, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from(PIECES), max_size=12).map("".join))
def test_fuzzed_notation_gives_a_problem_that_can_be_saved_or_a_refusal(text):
    for read in (problem, from_toml):
        try:
            found = read(text)
        except InputError:
            continue
        assert Problem.from_toml(found.to_toml()) == found
