"""Models of jumps alone, and events that are counted exactly."""

import json
import math

import numpy as np
from scipy import stats

import fpsolve
from fpsolve import Problem

EVENTS = {"arrive": {"rate": "a", "change": {"n": 1}}, "die": {"rate": "n", "change": {"n": -1}}}
QUEUE = Problem(events=EVENTS, parameters={"a": 4}, start={"n": 3}, observables={"none": "n < 1"})


def covers(quantity, exact):
    return abs(quantity.value - exact) <= quantity.error


def test_arrivals_and_deaths_have_poissons_law():
    result = fpsolve.density(QUEUE.with_exact_events(), method="paths", tol=0.05)
    exact = {"mean[n]": 4, "var[n]": 4, "mean[none]": math.exp(-4), "rate[arrive]": 4, "rate[die]": 4}
    assert result.status == 0 and all(covers(result[name], value) for name, value in exact.items())


def test_counts_stay_whole_and_no_step_or_thread_changes_them():
    runs = [
        fpsolve.simulate(QUEUE, times=[0.5, 1], paths=20_000, exact=True, **options).arrays["paths"][:, -1, 0]
        for options in ({"threads": 1}, {"threads": 2, "dt": 0.3})
    ]
    assert (runs[0] == runs[1]).all() and (runs[0] == np.round(runs[0])).all()
    kept, values = math.exp(-1), np.arange(9)
    law = np.convolve(stats.binom.pmf(values, 3, kept), stats.poisson.pmf(values, 4 * (1 - kept)))[:8]
    seen = np.bincount(np.minimum(runs[0], 8).astype(int))
    assert stats.chisquare(seen, 20_000 * np.r_[law, 1 - law.sum()]).pvalue > 1e-3


def test_exits_at_a_rate_and_at_a_count_compete():
    exits = {"gone": "n <= 0", "first": {"rate": "n/2"}, "second": {"rate": "n/4"}}
    jumps = {"die": {"rate": "n", "to": {"n": "n - 1"}}}
    problem = Problem(jumps=jumps, start={"n": 3}, exits=exits, observables={"lived": "n"})
    result, gone = fpsolve.exit(problem, method="paths", tol=0.03), 1.75**-3
    exact = {
        "probability[gone]": gone,
        "probability[first]": (1 - gone) * 2 / 3,
        "mean_time[gone]": (1 + 1 / 2 + 1 / 3) / 1.75,
        "integral[lived]": (1 - gone) / 0.75,
    }
    assert all(covers(result[name], value) for name, value in exact.items())


def test_a_walk_on_a_ring_winds():
    jumps = {"ahead": {"rate": 3, "to": {"n": "n + 1"}}, "back": {"rate": 1, "to": {"n": "n - 1"}}}
    result = fpsolve.density(Problem(jumps=jumps, start={"n": 0}, periodic={"n": [0, 5]}), method="paths")
    assert covers(result["velocity[n]"], 2) and covers(result["mean[n]"], 2) and covers(result["var[n]"], 2)


def test_the_exact_answer_stands_beside_the_diffusions(tmp_path):
    deaths = Problem(events={"die": EVENTS["die"]}, start={"n": 3}, exits={"gone": "n <= 0"})
    result = fpsolve.exit(deaths, exact=True, paths=50_000)
    time = result["mean_time"]
    assert covers(time.exact, 1 + 1 / 2 + 1 / 3) and abs(time.value - time.exact.value) > 0.1
    assert f"{time.value / time.exact.value - 1:+.1%}" in str(result) and "no effect" not in result.message
    result.save(tmp_path)
    assert fpsolve.load(tmp_path)["mean_time"] == time
    assert json.loads(result.to_json())["quantities"]["mean_time"]["exact"] == vars(time.exact)


def test_a_sweep_keeps_the_exact_answers(tmp_path):
    options = {"times": [1], "method": "paths", "tol": 0.05, "exact": True, "out": tmp_path}
    first, again = (fpsolve.sweep("evolve", QUEUE, {"a": [20, 40]}, **options).to_csv() for _ in range(2))
    header, _, last = (line.split(",") for line in first.splitlines())
    value, error = (float(last[header.index(f"mean[n] exact{part}")]) for part in ("", " error"))
    assert abs(value - (40 - 37 / math.e)) <= error and again == first


def test_a_wall_holds_back_the_events_that_would_pass_it():
    events = {"in": {"rate": 1, "change": {"n": 1}}, "out": {"rate": 2, "change": {"n": -1}}}
    result = fpsolve.density(Problem(events=events, start={"n": 1}, walls={"empty": "n <= 0"}), exact=True)
    assert covers(result["mean[n]"], 1.5) and covers(result["mean[n]"].exact, 1)
