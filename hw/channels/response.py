"""From a measured frequency response to taps: which bins to use, and whether they make sense."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hw.channels.in_time import Real, Taps
from hw.channels.models import BAND_EDGE
from hw.channels.tap_fit import Complex, common_delay, delay_phasors, fit_paths, unit_rows
from hw.errors import SettingError

_FEWEST_BINS, _MOST_BINS = 24, 256
# A bin with a mean power outside these multiples of the median bin's holds no channel.
_WEAKEST_BIN, _STRONGEST_BIN = 1e-3, 100.0
# A jump is a step between neighbouring bins that is this many times the steps' upper quartile.
_JUMP = 16.0
# A squared step below this share of the mean power is no reason to refuse a file.
_HARMLESS_STEP = 1e-2

_ORDER_REMEDY = (
    "list each bin's frequency in channel.frequency_hz in the order of the frequency axis, or "
    "undo an FFT order with numpy.fft.fftshift"
)


def response_taps(
    response: Taps, frequency_hz: ArrayLike, sample_rate_hz: float, *, check: bool = True
) -> Taps:
    """``[..., taps]`` that have this ``[..., frequencies]`` response in the signal's band.

    The taps start at the first delay in use, so a delay that all entries share is removed.

    Args:
        frequency_hz: Each bin's frequency, or the first and the last if they are evenly spaced.
        check: Refuse a response that is not smooth across its frequencies.
    """
    hertz = _bin_frequencies(frequency_hz, response.shape[-1])
    rows = response.reshape(-1, len(hertz))
    rising = np.argsort(hertz)
    filled = _holds_channel(rows)[rising]
    _check_guard_position(filled)
    usable = rising[filled]
    _check_coverage(hertz[usable], sample_rate_hz, left_out=np.sort(hertz[rising[~filled]]))

    cycles = hertz / sample_rate_hz
    chosen, oversampling = _bins_to_fit(cycles[usable])
    bins = usable[chosen]
    measured = rows[:, bins]
    check_values(measured)
    sample = unit_rows(measured)
    fit = fit_paths(sample, cycles[bins], 1 / oversampling)
    if check and len(bins) >= _FEWEST_BINS // 2:
        with_ends = np.nan_to_num(rows[:, [usable[0], *bins, usable[-1]]])
        distances = _bin_distances(unit_rows(with_ends))
        _check_smooth(sample, cycles[bins], distances[1:-1, 1:-1], fit.error)
        _check_middle(hertz[bins], distances, len(sample))
        _check_jumps(hertz[bins], distances[1:-1, 1:-1])

    weights = fit.weights
    if oversampling > 1:  # Interpolate to a fine grid, and fit whole samples of delay to that.
        grid = np.linspace(-BAND_EDGE, BAND_EDGE, 2 * _FEWEST_BINS + 1)
        interpolation = weights @ delay_phasors(grid, fit.delays).T
        weights = interpolation @ fit_paths(unit_rows(sample @ interpolation), grid).weights
    return (measured @ weights).astype(np.complex64).reshape(*response.shape[:-1], -1)


def check_values(values: Taps) -> None:
    """Refuse values that cannot be a channel."""
    if not np.isfinite(values).all():
        raise SettingError("holds NaN or infinity; remove those snapshots")
    if not values.any():
        raise SettingError("holds only zeros; scale its entries to unit mean power")


def looks_like_response(values: Taps) -> bool:
    """Whether the last axis has an even power and correlated neighbours, unlike taps."""
    if values.shape[-1] < 6:
        return False
    rows = unit_rows(values.reshape(-1, values.shape[-1]))
    power = np.mean(np.abs(rows) ** 2, axis=0)
    middle, high = np.quantile(power, [0.5, 0.8])  # Guard bins may hold anything.
    if middle <= high / 3:
        return False
    return _neighbour_correlation(rows / np.sqrt(np.maximum(power, high))) > 0.6


def _bin_frequencies(frequency_hz: ArrayLike, count: int) -> Real:
    """The frequency of each of ``count`` bins, from the carrier."""
    hertz = np.ravel(np.real(frequency_hz)).astype(float)
    if len(hertz) == 2:
        hertz = np.linspace(hertz[0], hertz[1], count)
    if len(np.unique(hertz[np.isfinite(hertz)])) != count or len(hertz) != count or count < 2:
        raise SettingError(
            f"has {count} bins on its frequency axis; list that many different frequencies in "
            "channel.frequency_hz, or the lowest and the highest if they are evenly spaced"
        )
    if hertz.min() > np.ptp(hertz):  # absolute frequencies
        return hertz - (hertz.min() + hertz.max()) / 2
    return hertz


def _holds_channel(rows: Taps) -> NDArray[np.bool_]:
    """False for each bin that a tool has filled with zeros, NaN, a constant or huge values."""
    finite = np.isfinite(rows)
    power = np.mean(np.where(finite, np.abs(rows), 0).astype(np.float64) ** 2, axis=0)
    if not power.any():
        check_values(rows)
    typical = np.median(power[power > 0])
    filled = (power > _WEAKEST_BIN * typical) & (power < _STRONGEST_BIN * typical)
    varies = (rows != rows[0]).any(axis=0)
    return filled & varies if (filled & varies).any() else filled


def _check_guard_position(filled: NDArray[np.bool_]) -> None:
    """Refuse FFT order, which puts the guard bins in the middle and the DC bin at an end."""
    used = np.flatnonzero(filled)
    middle = len(filled) // 2
    below, above = used[used < middle], used[used >= middle]
    if not (len(below) and len(above)):
        return
    in_middle = above[0] - below[-1] - 1
    at_ends = used[0] + len(filled) - 1 - used[-1]
    if in_middle > max(at_ends, 3) and (at_ends or in_middle > len(filled) / 25):
        raise SettingError(
            f"has {in_middle} guard bins in the middle of its band, so it seems to be in FFT "
            f"order; {_ORDER_REMEDY}"
        )


def _check_coverage(hertz: Real, sample_rate_hz: float, left_out: Real) -> None:
    """Refuse frequencies that stop more than one bin short of an edge of the signal's band."""
    edge_hz = BAND_EDGE * sample_rate_hz
    inside = np.count_nonzero(np.abs(hertz) <= sample_rate_hz / 2)
    if inside >= 2 and min(-hertz[0], hertz[-1]) + np.median(np.diff(hertz)) > edge_hz * 0.999999:
        return
    empty = f" (the bins at {_megahertz(left_out)} hold no channel)" if len(left_out) else ""
    raise SettingError(
        f"has {inside} frequencies within the signal's band of ±{edge_hz / 1e6:.4g} MHz, and spans "
        f"{hertz[0] / 1e6:.4g} to {hertz[-1] / 1e6:.4g} MHz{empty}; set radio.sample_rate_hz so "
        "that it covers the band, or correct channel.frequency_hz"
    )


def _bins_to_fit(cycles: Real) -> tuple[NDArray[np.intp], int]:
    """The bins in the smallest multiple of the signal's band that has enough, and that multiple.

    The DC bin is left out, since most receivers cannot measure it.
    """
    distances = np.abs(cycles) / BAND_EDGE - 1e-6
    enough = np.sort(distances)[:_FEWEST_BINS][-1]
    multiple = max(math.ceil(enough), 1)
    chosen = np.flatnonzero(distances <= multiple)
    if len(chosen) >= _FEWEST_BINS:
        chosen = chosen[distances[chosen] > 0]
    return chosen[:: math.ceil(len(chosen) / _MOST_BINS)], multiple


def _neighbour_correlation(rows: Complex) -> float:
    """From 0 if neighbouring bins are uncorrelated, to 1 if they differ only by a delay."""
    return float(np.abs(np.vecdot(rows[:, :-1], rows[:, 1:])).sum() / np.sum(np.abs(rows) ** 2))


def _bin_distances(rows: Complex) -> Real:
    """The mean squared distance between each two bins, without any phase that all rows share."""
    products = np.abs(rows.T @ rows.conj()) / len(rows)
    return np.add.outer(products.diagonal(), products.diagonal()) - 2 * products


def _check_smooth(rows: Complex, cycles: Real, distances: Real, fit_error: float) -> None:
    """Refuse bins that are shuffled, or too noisy or too far apart to interpolate.

    Noise makes a bin differ from all other bins. After a shuffle, a bin differs from its
    neighbours and still has a close match elsewhere. Few rows give close matches by chance.
    """
    closest = np.median(np.sort(distances, axis=1)[:, 1])
    chance = len(cycles) ** (2 / len(np.unique(rows, axis=0)))
    roughness = min(np.median(distances.diagonal(1)), 2 * fit_error)
    shuffled = roughness > max(4 * chance * closest, _HARMLESS_STEP)
    undelayed = rows * np.exp(2j * np.pi * cycles * common_delay(rows, cycles))
    if shuffled or _neighbour_correlation(undelayed) < 0.5:
        raise SettingError(
            "is not smooth across its frequencies: its bins are out of order, or else too noisy "
            f"or too far apart; {_ORDER_REMEDY}"
        )


def _check_middle(hertz: Real, with_ends: Real, row_count: int) -> None:
    """Refuse a jump in the middle, where FFT order joins the band's two edges.

    Bins around DC may be missing, so a jump alone proves nothing. An end of the file must
    also be close to its other end, or to the bin beyond the jump.

    Args:
        with_ends: The distances between the file's first bin, those at ``hertz``, and its last.
    """
    distances, to_first, to_last = with_ends[1:-1, 1:-1], with_ends[0, 1:], with_ends[-1, 1:]
    above = int(np.searchsorted(hertz[:-1], 0))
    below = above - 1
    separations = np.abs(np.subtract.outer(hertz, hertz))
    same_side = np.equal.outer(hertz < 0, hertz < 0)
    as_close = same_side & (separations <= 1.01 * separations[below, above])
    usual = max(distances[as_close].max(), np.median(distances.diagonal(1)))
    at_ends = min(to_first[-1], to_first[above], to_last[below])
    margin = 1.5 + 3 / row_count  # The steps of few rows vary more.
    if distances[below, above] > max(margin * usual, 2 * at_ends, _HARMLESS_STEP):
        raise SettingError(
            f"jumps in the middle of its band, as a file in FFT order does; {_ORDER_REMEDY}"
        )


def _check_jumps(hertz: Real, distances: Real) -> None:
    """Refuse a response that is smooth except at a few bins, and name those bins."""
    gaps = np.diff(hertz)
    steps = distances.diagonal(1) / np.maximum(gaps / np.median(gaps), 1) ** 2
    steps[np.searchsorted(hertz, 0) - 1] = 0  # The file may leave out bins around DC.
    jumps = np.flatnonzero(steps > max(_JUMP * np.quantile(steps, 0.75), _HARMLESS_STEP))
    if len(jumps):
        raise SettingError(
            f"jumps between the bins at {_megahertz(hertz[np.union1d(jumps, jumps + 1)])}. If "
            "some are guard, DC or pilot bins that hold no channel, set those to 0. If the bins "
            f"are out of order, {_ORDER_REMEDY}"
        )


def _megahertz(hertz: Real) -> str:
    listed = [f"{each / 1e6:.4g}" for each in hertz]
    if len(listed) > 12:
        listed = [*listed[:6], "...", *listed[-6:]]
    return f"{', '.join(listed)} MHz"
