"""Figures and the report: they show the right things, and users' text stays text."""

import csv
import html
import io
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import pyvista
from matplotlib.text import Text
from scipy import stats

import fpsolve
from fpsolve._results.figures import painter
from fpsolve._results.figures.distribution import Distribution
from fpsolve._results.figures.frame import span_of
from fpsolve._results.figures.picture import Picture
from fpsolve._results.figures.scene import HALF_WIDTH, Scene, Surface, project
from fpsolve._results.report.mathml import typeset
from fpsolve._results.report.tables import Table

CASES = Path(__file__).parents[1] / "cases"
TITLE = '</title><script>alert("$\\frac{$")</script> & \x1b[2J'
NAMES = ["=1+1", '_<img src=x> "$\\bad$" & co']
QUICK = {"paths": 400, "dt": 0.05}


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def words(figure):
    return {text.get_text().strip() for text in figure.findobj(Text)}


def test_titles_and_names_stay_text_everywhere(tmp_path):
    exits = dict(zip(NAMES, ["x <= 0", "x >= 1"], strict=True))
    result = fpsolve.exit(fpsolve.Problem(title=TITLE, dx="dW", start={"x": 0.3}, exits=exits))
    assert result.save(tmp_path) == []
    assert "\x1b" not in str(result)
    for text in ((tmp_path / "report.html").read_text(), result._repr_html_()):
        page = Page(text)
        assert "script" not in page.tags and all(name in page.text for name in [*NAMES, TITLE[:-4]])
        assert page.links and all(link.startswith("data:image/png") for link in page.links)
    assert set(NAMES) <= words(result.plot(tmp_path / "figure.pdf"))
    rows = csv.DictReader(io.StringIO((tmp_path / "exit_points.csv").read_text()))
    assert {row["exit"] for row in rows} == {"'=1+1", NAMES[1]}
    assert f"probability[{NAMES[1]}]" in pyvista.read(tmp_path / "fields.vtu").point_data
    assert Table("", ["a"], [[-1.5]]).csv().split() == ["a", "-1.5"]


@pytest.mark.parametrize(
    ("formula", "reads"),
    [
        ("x*(sigma1 - x)", "x(σ1−x)"),
        ("-x*(x + 1)/(3*lambda)", "−[x(x+1)/3λ]"),
        ("rate*x", "rate⋅x"),
        ("2.5e-9*x^2 - sqrt(x)", "2.5×10^−9x^2−√x"),
        ("(-x)^lambda + 1/(1 + x)^2", "(−x)^λ+[1/(x+1)^2]"),
        ("x < 1 or (x > 2 and x <= 3)", "x<1or(x≤3andx>2)"),
        ("where(x > 0, abs(x - 1), exp(-x))", "{|x−1|x>0exp(−x)otherwise"),
    ],
)
def test_formulas_are_typeset_with_their_brackets_and_signs(formula, reads):
    def read(element):
        parts = [read(child) for child in element]
        layouts = {"mfrac": "[{}/{}]", "msup": "{}^{}", "msqrt": "√{}"}
        return layouts.get(element.tag, "{}" * len(parts)).format(*parts) + (element.text or "").strip()

    problem = fpsolve.Problem(dx="dW", start={"x": 1}, parameters={"sigma1": 1, "lambda": 2, "rate": 3})
    markup = typeset(problem.formula(formula)).replace("&nbsp;", html.unescape("&nbsp;"))
    assert read(ElementTree.fromstring(markup)) == reads


@pytest.mark.parametrize(
    ("law", "log"),
    [
        (stats.norm(1e9, 1), False),
        (stats.uniform(), False),
        (stats.cauchy(), False),
        (stats.gamma(0.3), True),
    ],
)
def test_frames_hold_the_mass_and_little_else(law, log):
    span = span_of("x", law.ppf)
    assert span.log == log
    assert law.cdf(span.high) - law.cdf(span.low) > 0.98
    assert np.ptp(span.to_unit(law.ppf([0.01, 0.99]))) > 0.5


def test_the_marginals_lie_on_the_histograms():
    figure = fpsolve.density(CASES / "crowley_martin.toml", method="both", paths=4000, dt=0.1).plot()
    top = figure.axes[1]
    heights, edges, _ = top.patches[0].get_data()
    curve = np.interp((edges[1:] + edges[:-1]) / 2, *top.lines[0].get_data())
    assert np.abs(curve - heights) @ np.diff(edges) < 0.1
    assert 0.3 < edges[0] < 0.45 and 0.7 < edges[-1] < 0.9


@pytest.mark.parametrize(
    ("question", "case", "options", "names", "shown"),
    [
        ("density", "one_noise", {"tol": 1e-2}, "density current", "y"),
        ("exit", "gard", {"method": "both", **QUICK}, "exit exit_times exit_points quasi_stationary", "x"),
        ("exit", "ball_6d", {"method": "paths", **QUICK}, "exit_times exit_points", "exit time"),
        ("evolve", "interval", {"until": 0.2, "tol": 1e-2}, "evolve moments survival density", "t = 0.2"),
        ("simulate", "gard", {"until": 5, "dt": 0.05}, "paths phase", "t"),
        ("mesh", "narrow_escape", {}, "mesh", "rim (wall)"),
    ],
)
def test_each_question_draws_its_figures(question, case, options, names, shown):
    result = getattr(fpsolve, question)(CASES / f"{case}.toml", **options)
    drawn = {
        picture.name: picture.figure() for picture in result._all_pictures() if picture.name != "convergence"
    }
    assert list(drawn) == names.split()
    assert shown in words(drawn[names.split()[0]])


def test_an_infinite_exit_time_is_framed_by_the_start_and_not_by_the_truncation():
    (axes,) = fpsolve.exit(fpsolve.Problem(dx="dW", start={"x": 1}, exits={"zero": "x <= 0"})).plot().axes
    assert 1 < axes.get_xlim()[1] < 10 and np.nanmin(axes.lines[0].get_ydata()) > 0.999


def test_no_current_is_drawn_under_detailed_balance(synthetic):
    with pytest.raises(fpsolve.InputError, match="There are: density, convergence"):
        synthetic.gaussian_result().plot(name="current")


def test_three_dimensions_fall_back_on_matplotlib_when_the_renderer_crashes(synthetic, monkeypatch, tmp_path):
    crash = tmp_path / "crash"
    crash.write_text("#!/bin/sh\nulimit -c 0\nkill -SEGV $$\n")
    crash.chmod(0o755)
    monkeypatch.setattr(painter.sys, "executable", str(crash))
    shells, slices = synthetic.gaussian_result(3, cells=4).plot().axes[:2]
    assert not shells.images and len(slices.collections[0].get_paths()) > 1000
    # Of a standard normal law in space 60% lies within the radius 1.72, in a frame about 7.4 wide.
    shell = shells.figure.legends[0].get_patches()[1].get_facecolor()[:3]
    x = np.concatenate(
        [line.get_xdata() for line in shells.lines if line.get_color() == pytest.approx(shell)]
    )
    assert np.abs(x).max() == pytest.approx(1.72 / 7.4, rel=0.1)


def test_pyvista_and_matplotlib_share_one_view():
    triangle = np.array([[[0.1, 0.2, 0.9], [0.8, 0.1, 0.3], [0.3, 0.9, 0.2]]])
    images = painter._rendered([Scene([Surface(triangle, np.array([[1.0, 0, 0, 1]]), shaded=False)])])
    if images is None:
        pytest.skip("nothing can render here: no display, EGL or OSMesa")
    rows, columns = np.nonzero(images[0, ..., 3] > 128)
    centre = (np.array([columns.mean(), -rows.mean()]) / len(images[0]) + [-0.5, 0.5]) * 2 * HALF_WIDTH
    np.testing.assert_allclose(centre, project(triangle[0].mean(axis=0))[:2], atol=5e-3)


def test_dollar_signs_are_text_while_log_ticks_are_typeset():
    def draw(figure):
        figure.subplots().set(title="$a^$", yscale="log")

    figure = Picture("", "", (3, 2), draw).figure()
    figure.draw_without_rendering()
    assert not figure.axes[0].title.get_parse_math()
    assert all(label.get_parse_math() for label in figure.axes[0].get_yticklabels())


def test_the_pairs_of_a_thin_density_come_from_a_grid_that_resolves_it():
    """y - x has the deviation 0.07, which is half a step of the plain grid."""
    problem = fpsolve.Problem(
        dx="-x*dt + dW1", dy="-y*dt + dW1 + 0.1*dW2", dz="-z*dt + dW3", start=dict.fromkeys("xyz", 0)
    )
    shown = Distribution(fpsolve.density(problem, tol=0.1))
    list(shown.pictures("density", "The density"))
    x, y, z = (span.line(len(shown.values)) for span in shown.spans)
    pair = np.trapezoid(shown.values, z, axis=2)
    exact = stats.norm.pdf(x[:, None], scale=0.5**0.5) * stats.norm.pdf(y - x[:, None], scale=0.005**0.5)
    assert y[1] - y[0] < 0.05 and np.abs(pair - exact).max() < 0.1 * exact.max()
