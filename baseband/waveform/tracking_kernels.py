"""The loops behind ``tracking``. One frame's ``rows`` are ``[symbols, antennas · pilots]``."""

import math
from typing import NamedTuple

import numpy as np

from baseband.arrays import Complex, Integer, Real
from baseband.kernels.jit import kernel
from baseband.kernels.solves import inner_product, power
from baseband.waveform.layout import PREAMBLE_SYMBOLS, TRACKING_SPACING
from baseband.waveform.ofdm import angle, unit

# The most symbols that are averaged either side of a suspected break.
_LONGEST_SPAN = 12
# The drift that a clock error of 30 ppm gives.
_USUAL_DRIFT = 2.4e-4
# Noise is never taken to be further below the pilots than single precision can show.
_NOISE_FLOOR = 1e-10


class Levelled(NamedTuple):
    """The pilots without their drift. Each array has a leading axis of frames.

    Attributes:
        drift: ``[2]``, as ``tracking.Drift``. It is NaN if the pilots are not finite.
        by_symbol: ``[symbols]``, the noise in the smaller of the steps to and from each symbol.
        by_pilot: ``[pilots]``, the mean noise in each pilot's steps.
    """

    rows: Complex
    drift: Real
    by_symbol: Real
    by_pilot: Real


class StillFit(NamedTuple):
    """``rows ≈ exp(j · phase) · constants`` on the quiet symbols, with a leading axis of frames.

    Attributes:
        phase: ``[symbols]``, unwrapped. The quiet symbols come first.
        noise_variance: ``[antennas]``, from the misfit.
        figures: ``[6]``: the count of quiet symbols, the energy of ``constants``, the mean of
            ``noise_variance``, the mean misfit, the slow misfit, and 1 if the pilots jump.
    """

    constants: Complex
    phase: Real
    noise_variance: Real
    figures: Real


@kernel(fastmath={"contract"})
def level_frames(
    raw: Complex, subcarriers: Integer, preamble_noise: Real, lag: int,
    rises: tuple[Real, Real], found: Levelled,
) -> None:  # fmt: skip
    """Fill the zeroed ``found``. ``rises`` are those of the noise on each symbol and each value."""
    frames, symbols, values = raw.shape
    by_symbol, by_value = rises
    count, spread = len(subcarriers), 0
    for subcarrier in subcarriers:
        spread += subcarrier * subcarrier
    steps, trust = np.zeros(symbols + 1), np.zeros(values)
    for frame in range(frames):
        mean, noise = 0.0, preamble_noise[frame]
        for symbol in range(symbols):
            mean += inner_product(raw[frame, symbol], raw[frame, symbol]).real / (symbols * values)
        if not math.isfinite(mean):
            found.drift[frame, 0] = math.nan
            continue
        rotated = np.zeros(count, np.complex128)
        drift = _measure_drift(raw[frame], subcarriers, lag, by_symbol, by_value, rotated)
        ratio = noise / max(mean - noise, noise / 100, 1e-300)
        phase_variance = (ratio + ratio * ratio / 2) * count / ((symbols - lag) * values)
        deviation = math.sqrt(phase_variance / spread) / lag
        sure = deviation < _USUAL_DRIFT or (abs(drift) > 2.5 * deviation and phase_variance < 0.3)
        used = drift if sure else 0.0
        found.drift[frame, 0], found.drift[frame, 1] = drift, used
        _remove_drift(raw[frame], subcarriers, used, found.rows[frame])
        _measure_steps(found.rows[frame], by_symbol, by_value, steps, found.by_pilot[frame], trust)
        for symbol in range(symbols):
            found.by_symbol[frame, symbol] = min(steps[symbol], steps[symbol + 1])


@kernel(fastmath={"contract"})
def fit_frames(rows: Complex, rise: Real, usual_noise: Real, fit: StillFit) -> None:
    """Fill the zeroed ``fit``. A symbol is quiet if its ``rise`` is 1."""
    frames, symbols, values = rows.shape
    antennas = fit.noise_variance.shape[1]
    count = values // antennas
    clean = np.zeros((symbols, values), np.complex128)
    sums = np.zeros((symbols + 1, values), np.complex128)
    phasors = np.zeros(symbols, np.complex128)
    for frame in range(frames):
        quiet = 0
        for symbol in range(symbols):
            if rise[frame, symbol] == 1:
                for value in range(values):
                    clean[quiet, value] = rows[frame, symbol, value]
                quiet += 1
        constants, misfit = fit.constants[frame], np.zeros(values)
        _fit_phases(clean[:quiet], constants, phasors, fit.phase[frame], misfit)
        signal = inner_product(constants, constants).real
        slow = _slow_misfit(clean[:quiet], constants, phasors, _averaging_span(quiet))

        # The fit used up one value of each column and half a value of each row.
        freedom = (quiet - 1) * (count - 0.5 / antennas)
        noise, total = 0.0, 0.0
        for antenna in range(antennas):
            own = 0.0
            for pilot in range(count):
                own += misfit[antenna * count + pilot]
            total += own
            fit.noise_variance[frame, antenna] = max(own / freedom, _NOISE_FLOOR * signal / values)
            noise += fit.noise_variance[frame, antenna] / antennas

        # A burst comes and goes. After dropped samples, the pilots never return to what they were.
        if quiet < symbols:
            for symbol in range(quiet):
                for value in range(values):
                    clean[symbol, value] *= phasors[symbol].conjugate()
        jumps = _has_break(clean[:quiet], usual_noise[frame], sums)
        figures = fit.figures[frame]
        figures[0], figures[1], figures[2] = quiet, signal, noise
        figures[3], figures[4], figures[5] = total / (quiet * values), slow, jumps


def averaging_span(symbols: int) -> int:
    """Noise averages out over this many symbols, and a change of the channel does not."""
    return min(symbols // 3, 8)


_averaging_span = kernel(inner=True)(averaging_span)


@kernel(inner=True, fastmath={"contract"})
def _measure_drift(
    rows: Complex, subcarriers: Integer, lag: int, by_symbol: Real, by_value: Real, rotated: Complex
) -> float:
    """How much faster each subcarrier rotates than the one below it, over ``lag`` symbols.

    That is in radians a symbol. ``by_symbol`` and ``by_value`` are the rise of the noise on each.
    ``rotated`` is zeroed work space, with one value a subcarrier.
    """
    symbols, values = rows.shape
    count = len(subcarriers)
    for value in range(values):
        total = 0j
        for symbol in range(lag, symbols):
            product = rows[symbol, value] * rows[symbol - lag, value].conjugate()
            total += product * (1 / (by_symbol[symbol] * by_symbol[symbol - lag]))
        rotated[value % count] += total * (1 / (by_value[value] * by_value[value]))
    across = 0j
    for pilot in range(1, count):
        across += rotated[pilot] * rotated[pilot - 1].conjugate()
    coarse = angle(across) / TRACKING_SPACING
    mean, weight, moment = 0j, 0.0, 0.0
    for pilot in range(count):
        rotated[pilot] *= unit(-coarse * subcarriers[pilot])
        mean += rotated[pilot]
        size = _size(rotated[pilot])
        weight += size
        moment += size * subcarriers[pilot]
    rise, spread = 0.0, 1e-9 * weight  # a weighted line through the phases that are left
    for pilot in range(count):
        size = _size(rotated[pilot])
        offset = subcarriers[pilot] - moment / weight
        rise += size * offset * angle(rotated[pilot] * mean.conjugate())
        spread += size * offset * offset
    return (coarse + rise / spread) / lag


@kernel(inner=True, fastmath={"contract"})
def _remove_drift(raw: Complex, subcarriers: Integer, drift: float, rows: Complex) -> None:
    symbols, values = rows.shape
    for value in range(values):
        step = unit(-drift * subcarriers[value % len(subcarriers)])
        phasor = 1 + 0j
        for symbol in range(symbols):
            rows[symbol, value] = raw[symbol, value] * phasor
            phasor *= step


@kernel(inner=True, fastmath={"contract"})
def _measure_steps(
    rows: Complex, by_symbol: Real, by_value: Real, steps: Real, pilot_steps: Real, trust: Real
) -> None:
    """The noise in the change from each symbol to the next, once their common phase is removed.

    Fills ``steps``, where steps ``l`` and ``l + 1`` lie either side of symbol ``l``, and the zeroed
    ``pilot_steps`` with each pilot's mean. Each allows for the rise of the noise on the other axis.
    ``trust`` is work space.
    """
    symbols, values = rows.shape
    weakest = math.inf
    for value in range(values):
        trust[value] = 0.0
        for symbol in range(symbols):
            trust[value] += power(rows[symbol, value]) / by_symbol[symbol]
        weakest = min(weakest, trust[value])
    total, weights = 0.0, 0.0
    for value in range(values):  # a tone on one pilot must not set the common phase
        trust[value] = 1 / (by_value[value] * (trust[value] + 10 * weakest + 1e-60))
        total += 1 / by_value[value]
    for symbol in range(1, symbols):
        common, step = 0j, 0.0
        for value in range(values):
            common += rows[symbol, value] * rows[symbol - 1, value].conjugate() * trust[value]
        phasor = _direction(common)
        weight = 1 / (by_symbol[symbol] * by_symbol[symbol - 1])
        weight *= weight
        weights += weight
        for value in range(values):
            change = power(rows[symbol, value] - rows[symbol - 1, value] * phasor) / 2
            step += change / by_value[value]
            pilot_steps[np.uint32(value) % np.uint32(len(pilot_steps))] += change * weight
        steps[symbol] = step / total
    steps[0], steps[symbols] = steps[1], steps[symbols - 1]
    for pilot in range(len(pilot_steps)):
        pilot_steps[pilot] *= len(pilot_steps) / (weights * values)


@kernel(inner=True, fastmath={"contract"})
def _has_break(rows: Complex, noise_variance: float, sums: Complex) -> bool:
    """Whether the pilots jump, as where samples were dropped. ``sums`` starts with a row of 0."""
    symbols, values = rows.shape
    signal, rise = 0.0, 0j
    for symbol in range(PREAMBLE_SYMBOLS):
        signal += inner_product(rows[symbol], rows[symbol]).real / PREAMBLE_SYMBOLS
    for symbol in range(1, symbols):
        rise += inner_product(rows[symbol - 1], rows[symbol])
    step = unit(-angle(rise))
    phasor = 1 + 0j
    for symbol in range(symbols):
        for value in range(values):
            sums[symbol + 1, value] = sums[symbol, value] + rows[symbol, value] * phasor
        phasor *= step
    # Noise alone passes this bound on a sum of `values` squares about once in 1e8 tries.
    by_chance = (values + 6 * math.sqrt(values) + 12) * noise_variance
    # Average no more symbols than noise calls for, so that a fading channel does not look broken.
    wanted = 1 + 4 * by_chance / signal
    span = math.floor(wanted) if wanted < _LONGEST_SPAN else _LONGEST_SPAN
    # The symbol in the middle is left out, since the break can fall inside it.
    for middle in range(1, symbols - 1):
        earlier = min(span, middle)
        later = min(span, symbols - 1 - middle)
        energy, match = 0.0, 0j
        for value in range(values):
            before = (sums[middle, value] - sums[middle - earlier, value]) * (1 / earlier)
            after = (sums[middle + 1 + later, value] - sums[middle + 1, value]) * (1 / later)
            energy += power(before) + power(after)
            match += after * before.conjugate()
        noise = by_chance * (1 / earlier + 1 / later)
        if energy - 2 * _size(match) > 0.25 * max(signal, energy / 2) + noise:
            return True
    return False


@kernel(inner=True, fastmath={"contract"})
def _fit_phases(
    rows: Complex, constants: Complex, phasors: Complex, phase: Real, misfit: Real
) -> None:
    """Fit ``rows ≈ phasors · constants`` by alternating least squares, from zeroed ``constants``.

    Fills the unwrapped ``phase`` of the ``phasors``, and each value's summed squared ``misfit``.
    """
    symbols, values = rows.shape
    for symbol in range(min(symbols, PREAMBLE_SYMBOLS)):
        for value in range(values):
            constants[value] += rows[symbol, value]
    for _ in range(3):
        for symbol in range(symbols):
            phasors[symbol] = _direction(inner_product(constants, rows[symbol]))
        for value in range(values):
            total = 0j
            for symbol in range(symbols):
                total += rows[symbol, value] * phasors[symbol].conjugate()
            constants[value] = total * (1 / symbols)
    unwrapped, last = 0.0, 1 + 0j
    for symbol in range(symbols):
        unwrapped += angle(phasors[symbol] * last.conjugate())
        phase[symbol] = unwrapped
        last = phasors[symbol]
        for value in range(values):
            misfit[value] += power(rows[symbol, value] - last * constants[value])


@kernel(inner=True, fastmath={"contract"})
def _slow_misfit(rows: Complex, constants: Complex, phasors: Complex, span: int) -> float:
    """The power of the misfit's sums over ``span`` symbols, divided by ``span``."""
    symbols, values = rows.shape
    total = 0.0
    for first in range(0, symbols - span + 1, span):
        for value in range(values):
            misfit = -span * constants[value]
            for symbol in range(first, first + span):
                misfit += rows[symbol, value] * phasors[symbol].conjugate()
            total += power(misfit)
    return total / (symbols // span * span * values)


@kernel(inner=True)
def _size(value: complex) -> float:
    return math.sqrt(power(value))


@kernel(inner=True)
def _direction(value: complex) -> complex:
    size = _size(value)
    return value * (1 / size) if size > 0 else 1 + 0j
