"""Confidence intervals cover the truth as often as they say, and draws are normal."""

import numpy as np
import pytest
from pinchoff.campaigns.statistics import Summary, normals_at
from scipy import stats


def covered(estimate, truth):
    return ((estimate.low <= truth) & (truth <= estimate.high)).mean()


@pytest.mark.parametrize("samples", [5, 30, 200])
def test_intervals_cover_a_normals_mean_sigma_and_reach(samples):
    found = Summary(np.random.default_rng(1).normal(1, 2.44, (4000, samples)))
    intervals = [found.mean, found.std, *map(found.reach, (3, -3))]
    for interval, truth in zip(intervals, [1, 2.44, 1 + 3 * 2.44, 1 - 3 * 2.44], strict=True):
        assert 0.94 < covered(interval, truth) < 0.98


def test_heavy_tails_widen_the_interval_of_sigma():
    """Leakage is log-normal. The plain chi-squared interval covers its sigma 3 times in 4."""
    law = stats.lognorm(0.4)
    found = Summary(law.rvs((2000, 500), random_state=1))
    assert covered(found.std, law.std()) > 0.92


def test_too_few_values_give_no_interval():
    found = Summary(np.array([[1, np.nan, np.nan], [2, 2, 2], [np.nan] * 3]))
    np.testing.assert_equal(found.reach(3), [[np.nan, 2, np.nan]] * 3)


def test_a_draw_depends_only_on_its_seed_name_and_sample():
    draws = normals_at(1, np.arange(50_000), "m1")
    assert stats.kstest(draws, "norm").pvalue > 0.01
    assert normals_at(1, np.array([7, 49_999]), "m1").tolist() == draws[[7, -1]].tolist()
    others = [normals_at(seed, np.arange(50_000), name) for seed, name in [(1, "m2"), (2, "m1")]]
    assert np.corrcoef([draws, np.roll(draws, 1), *others]) == pytest.approx(np.eye(4), abs=0.02)
