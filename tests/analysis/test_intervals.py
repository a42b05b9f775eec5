import numpy as np
import pytest
from scipy import stats

from baseband.analysis.intervals import BlockCounts
from baseband.analysis.theory import sic_ber


def counted(errors, bits):
    counts = BlockCounts()
    counts.add(errors, bits)
    return counts


def coverage(errors, bits, truth, fading):
    bounds = np.array([counted(row, bits).interval(fading) for row in errors])
    return ((bounds[:, 0] <= truth) & (truth <= bounds[:, 1])).mean()


def fading_errors(diversity, snr, blocks, runs=600):
    rng = np.random.default_rng(0)
    return rng.binomial(2000, stats.norm.sf(np.sqrt(snr * rng.gamma(diversity, 1, (runs, blocks)))))


@pytest.mark.parametrize(
    ("diversity", "snr", "blocks"), [(1, 20, 30), (1, 20, 1000), (1, 200, 1000), (4, 8, 1000)]
)
def test_about_95_percent_cover_the_closed_form_in_block_fading(diversity, snr, blocks):
    errors, truth = fading_errors(diversity, snr, blocks), sic_ber([1], [2], 0, snr, diversity)
    assert 0.93 < coverage(errors, 2000, truth, fading=True) < 0.99


@pytest.mark.parametrize(("snr", "blocks"), [(20, 1), (20, 2), (20, 5), (200, 20), (2000, 100)])
def test_too_few_blocks_make_it_wide_and_not_wrong(snr, blocks):
    errors, truth = fading_errors(1, snr, blocks), sic_ber([1], [2], 0, snr, 1)
    assert coverage(errors, 2000, truth, fading=True) > 0.94


@pytest.mark.parametrize("blocks", [1, 3, 200])
@pytest.mark.parametrize("ber", [1e-4, 0.01])
def test_coverage_without_fading(blocks, ber):
    errors = np.random.default_rng(1).binomial(2000, ber, (600, blocks))
    assert coverage(errors, 2000, ber, fading=False) > 0.935


def test_even_errors_give_the_exact_binomial_interval():
    exact = stats.binomtest(50, 50_000).proportion_ci()
    assert counted(np.ones(50), 1000).interval(False) == pytest.approx((exact.low, exact.high))


def test_no_errors_give_an_upper_bound_from_bits_or_from_blocks():
    counts = counted(np.zeros(1000), 2000)
    assert counts.interval(False) == pytest.approx((0, 3.689 / 2e6), rel=0.01)
    assert counts.interval(True) == pytest.approx((0, 3.689 / 1000 / 2), rel=0.01)


def test_no_bits_give_no_figures():
    counts = counted([0, 0], [0, 0])
    assert (counts.blocks, counts.ber, counts.interval(True)) == (0, None, (None, None))


@pytest.mark.parametrize("fading", [False, True])
@pytest.mark.parametrize("errors", [[10], [10, 10], [10, 0], [1, 0, 0], [5, 5, 5]])
def test_the_interval_holds_the_estimate_at_the_extremes(errors, fading):
    counts = counted(errors, 10)
    low, high = counts.interval(fading)
    assert 0 <= low <= counts.ber <= high <= 1


def test_merging_is_exact_however_large_the_blocks():
    errors, bits = np.array([5, 0, 4_000_000_000]), np.array([10, 7, 9_000_000_000])
    parts = counted(errors[2], bits[2])
    parts.merge(counted(errors[:2], bits[:2]))
    assert parts == counted(errors, bits)
    assert parts.errors_squared == 25 + 16 * 10**18
