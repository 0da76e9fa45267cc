"""The statistics alone, on samples and expansions whose truth is known."""

import math

import numpy as np
import pytest
from scipy import stats

from fpsolve._paths.estimation.batch_means import DEVIATIONS, UNSEEN, Assessment, jackknife
from fpsolve._paths.estimation.bias import against, with_bias


def assessed(features, function=lambda means: means, leading=(0,), groups=128):
    """From samples of the shape (paths, features)."""
    parts = features.reshape(groups, -1, features.shape[1])
    sizes = np.full(groups, float(parts.shape[1]))
    with np.errstate(all="ignore"):
        return jackknife(sizes, parts.sum(axis=1), abs(parts).max(axis=1), function, list(leading), False)


@pytest.mark.parametrize(("groups", "accuracy"), [(8, 1e-2), (32, 1e-4), (128, 1e-6)])
def test_the_interval_of_a_mean_is_students(groups, accuracy):
    y = np.random.default_rng(0).normal(size=(1024, 1))
    means = y.reshape(groups, -1).mean(axis=1)
    half_width = stats.t.ppf(0.9995, groups - 1) * stats.sem(means)
    assert DEVIATIONS * assessed(y, groups=groups).standard_errors[0] == pytest.approx(
        half_width, rel=accuracy
    )


def test_the_error_of_a_ratio_is_that_of_the_delta_method():
    generator = np.random.default_rng(1)
    survives = generator.random(2**17) < 0.2
    features = np.column_stack([survives, survives * generator.normal(5, 3, len(survives))])
    found = assessed(features, lambda means: means[..., 1:] / means[..., :1], leading=[1])
    assert found.standard_errors[0] == pytest.approx(3 / math.sqrt(survives.sum()), rel=0.2)
    assert abs(found.values[0] - 5) < found.errors[0]


def test_too_few_groups_give_no_error():
    assert assessed(np.arange(8.0)[:, None], groups=4).errors[0] == math.inf


@pytest.mark.parametrize(("index", "missed"), [(1.3, 0.02), (1.5, 0.01), (2, 0.002)])
def test_the_tails_allowance_mends_most_misses_of_a_pareto_mean(index, missed):
    generator = np.random.default_rng(2)
    found = [assessed(1 + generator.pareto(index, (8192, 1))) for _ in range(3000)]
    gaps = np.array([abs(each.values[0] - index / (index - 1)) for each in found])
    by_scatter = (gaps > [DEVIATIONS * each.standard_errors[0] for each in found]).mean()
    assert (gaps > [each.errors[0] for each in found]).mean() < missed < by_scatter / 3


def test_only_a_tail_without_a_mean_gets_an_infinite_error():
    generator = np.random.default_rng(3)
    assert assessed(1 + generator.pareto(0.7, (8192, 1))).errors[0] == math.inf
    light = assessed(generator.normal(size=(8192, 1)))
    assert light.tails[0] < 0.05 * light.standard_errors[0]


def test_an_unseen_event_is_bounded_by_poissons_law():
    assert stats.poisson.pmf(0, UNSEEN) == pytest.approx(stats.norm.sf(DEVIATIONS))


def runs(values, noise=0.0):
    return [Assessment(np.atleast_1d(v), np.full(np.size(v), noise), np.zeros(np.size(v))) for v in values]


@pytest.mark.parametrize(
    ("true_order", "assumed", "most"), [(1, 1, 1.001), (0.5, 0.5, 1.001), (0.5, 1, 1.001), (2, 1, 5.001)]
)
def test_the_bound_covers_a_bias_of_known_order(true_order, assumed, most):
    bias = 0.3 * (0.01 * np.array([1, 4, 16])) ** true_order
    found = with_bias(*runs(2 + bias), assumed)
    assert found.values[0] == 2 + bias[0] and 0.999 < found.bias[0] / bias[0] < most


def test_a_change_that_vanishes_by_accident_is_mostly_made_up_for_by_the_longest_step():
    h = np.array([1.0, 4, 16])
    bias = h - h**2 / 5
    with np.errstate(all="ignore"):
        assert with_bias(*runs(bias), 1).bias[0] > 0.9 * bias[0]


def test_noise_is_seldom_taken_for_bias_and_errors_cover_both():
    noise = np.random.default_rng(4).normal(size=(3, 20_000))
    assert (with_bias(*runs(noise, 1.0), 1).certain_bias > 0).mean() < 0.03
    found = with_bias(*runs(noise + 3 * np.array([[1], [4], [16]]), 1.0), 1)
    assert (abs(found.values) > found.errors).mean() < 1e-3


def test_a_long_step_is_judged_by_a_shorter_one():
    reference = with_bias(*runs([1.01, 1.04, 1.16]), 1)
    assert against(runs([1.5])[0], reference).errors[0] == pytest.approx(0.5)
