"""The loops behind ``tracking``.

``rows`` is ``[symbols, values]``, with a value for each antenna and pilot. ``by_symbol`` and
``by_value`` are the factors by which interference raises the noise along these axes.
"""

import math

import numpy as np

from baseband.arrays import Complex, Integer, Real
from baseband.kernels.jit import kernel
from baseband.kernels.solves import inner_product, power
from baseband.kernels.tiles import FUSED
from baseband.waveform.interference import BY_CHANCE, FAINTEST, noise_quantile, raised_noise
from baseband.waveform.layout import PREAMBLE_SYMBOLS, TRACKING_SPACING
from baseband.waveform.ofdm import angle, unit

# The most symbols that are averaged on each side of a suspected break.
_LONGEST_SPAN = 12
# The noise is never put further below the pilots than single precision can show.
_NOISE_FLOOR = 1e-10
# The drift that a clock error of 30 ppm gives.
_USUAL_DRIFT = 2.4e-4
# A change of the channel this far below the pilots counts as noise. A radio's faults cause as much.
_LEAST_MOTION = 1e-4


@kernel(fastmath=FUSED)
def without_drift(
    raw: Complex, subcarriers: Integer, noise: float, level: float, longest_lag: int
) -> tuple[Complex, tuple[float, float], Real, float]:
    """Remove the drift, measured on the symbols and pilots that are free of interference.

    The first four arguments are the fields of ``TrackingPilots``. Interference is measured on the
    steps from one symbol to the next, which a slow fade leaves alone.

    Returns:
        The rows, with equal noise in each column. The drift as used and as measured, which is NaN
        if the pilots are not finite. ``by_symbol``. The noise of the symbols that are not raised.
    """
    (symbols, values), count = raw.shape, len(subcarriers)
    by_symbol: Real = np.ones(symbols)
    by_value = np.ones(values)
    lag = usual_lag = min(2 * symbols // 3, longest_lag)
    least, mean_power = FAINTEST * level, inner_product(raw.ravel(), raw.ravel()).real / raw.size
    if not math.isfinite(mean_power):
        return raw, (0.0, math.nan), by_symbol, noise
    spread = (subcarriers * subcarriers).sum()
    ratio = noise / max(mean_power - noise, noise / 100, 1e-300)
    for _ in range(3):
        drift = _measure_drift(raw, subcarriers, lag, by_symbol, by_value)
        phase_variance = (ratio + ratio * ratio / 2) * count / ((symbols - lag) * values)
        deviation = math.sqrt(phase_variance / spread) / lag
        sure = deviation < _USUAL_DRIFT or (abs(drift) > 2.5 * deviation and phase_variance < 0.3)
        drifts = drift if sure else 0.0, drift
        rows = _remove_drift(raw, subcarriers, drifts[0])

        steps, pilot_steps = _measure_steps(rows, count, by_symbol, by_value)
        by_symbol = raised_noise(steps, min(1.5 * count - 0.75, 12), least, 4 * noise)
        by_pilot = raised_noise(pilot_steps, min(symbols / 3, 6), least, math.inf)
        if np.count_nonzero(by_symbol == 1) < PREAMBLE_SYMBOLS:
            by_symbol = np.ones(symbols)
        if by_symbol.max() == by_pilot.max() == 1:
            return rows, drifts, by_symbol, noise
        for value in range(values):
            by_value[value] = by_pilot[value % count]
        lag = usual_lag if by_symbol.max() == 1 else _best_lag(by_symbol, longest_lag)

    total, quiet = 0.0, 0
    for symbol in range(symbols):
        if by_symbol[symbol] == 1:
            total, quiet = total + steps[symbol], quiet + 1
        for value in range(values):
            rows[symbol, value] *= by_value[value] ** -0.5
    return rows, drifts, by_symbol, max(noise, total / quiet)


@kernel(fastmath=FUSED)
def fit_still(
    rows: Complex, pilots: int, usual_noise: float, has_gaps: bool
) -> tuple[Complex, Real, Real, float, bool, bool]:
    """Fit ``rows ≈ exp(j · phase) · constants``. With ``has_gaps``, some symbols were left out.

    Returns:
        The constants, the unwrapped phase, each antenna's noise, and the energy of the constants.
        Then whether the pilots change slowly, and whether they jump.
    """
    symbols, values = rows.shape
    constants, phasors, phase = _fit_phases(rows)
    signal = inner_product(constants, constants).real
    # Noise averages out over a span of symbols, and a change of the channel does not.
    span = min(symbols // 3, 8)
    noise, misfit, slow = _measure_misfit(rows, constants, phasors, pilots, span)
    by_chance = noise_quantile(float(values * (symbols // span)), BY_CHANCE) * misfit
    moves = slow > by_chance + span * _LEAST_MOTION * signal / values
    # A burst comes and goes. After dropped samples, the pilots never return to what they were.
    level = rows.copy()
    if has_gaps:
        for symbol in range(symbols):
            for value in range(values):
                level[symbol, value] *= phasors[symbol].conjugate()
    return constants, phase, noise, signal, moves, _has_break(level, usual_noise)


@kernel(inner=True)
def _best_lag(by_symbol: Real, about: int) -> int:
    """The lag that measures the drift best, on the symbols that no burst has hit."""
    best, most = 1, 0.0
    for lag in range(1, min(2 * about + 1, len(by_symbol))):
        information = 0.0
        for symbol in range(lag, len(by_symbol)):
            information += lag * lag / (by_symbol[symbol] * by_symbol[symbol - lag])
        if information > most:
            best, most = lag, information
    return best


@kernel(fastmath=FUSED)
def _measure_drift(
    rows: Complex, subcarriers: Integer, lag: int, by_symbol: Real, by_value: Real
) -> float:
    """How much faster each subcarrier rotates than the one below it, in radians a symbol."""
    (symbols, values), count = rows.shape, len(subcarriers)
    rotated = np.zeros(count, np.complex128)  # by how much each pilot turns in `lag` symbols
    for value in range(values):
        total = 0j
        for symbol in range(lag, symbols):
            product = rows[symbol, value] * rows[symbol - lag, value].conjugate()
            total += product * (1 / (by_symbol[symbol] * by_symbol[symbol - lag]))
        rotated[value % count] += total * (1 / by_value[value] ** 2)
    coarse = angle(inner_product(rotated[:-1], rotated[1:])) / TRACKING_SPACING
    mean, weight, moment = 0j, 0.0, 0.0
    for pilot in range(count):
        rotated[pilot] *= unit(-coarse * subcarriers[pilot])
        mean += rotated[pilot]
        weight += abs(rotated[pilot])
        moment += abs(rotated[pilot]) * subcarriers[pilot]
    rise, spread = 0.0, 1e-9 * weight  # a weighted line through the phases that are left
    for pilot in range(count):
        offset = subcarriers[pilot] - moment / weight
        rise += abs(rotated[pilot]) * offset * angle(rotated[pilot] * mean.conjugate())
        spread += abs(rotated[pilot]) * offset * offset
    return (coarse + rise / spread) / lag


@kernel(fastmath=FUSED)
def _remove_drift(raw: Complex, subcarriers: Integer, drift: float) -> Complex:
    """``raw`` times ``exp(−j · drift · symbol · subcarrier)``."""
    rows = np.zeros(raw.shape, np.complex128)
    for value in range(raw.shape[1]):
        phasor, step = 1 + 0j, unit(-drift * subcarriers[value % len(subcarriers)])
        for symbol in range(len(raw)):
            rows[symbol, value] = raw[symbol, value] * phasor
            phasor *= step
    return rows


@kernel(fastmath=FUSED)
def _measure_steps(
    rows: Complex, pilots: int, by_symbol: Real, by_value: Real
) -> tuple[Real, Real]:
    """The noise in the step from each symbol to the next, after their common phase is removed.

    Returns:
        For each symbol, the smaller of the steps to and from it. For each pilot, its mean step.
    """
    symbols, values = rows.shape
    steps, pilot_steps, trust = np.zeros(symbols), np.zeros(pilots), np.zeros(values)
    weakest, total, weights = math.inf, 0.0, 0.0
    for value in range(values):
        for symbol in range(symbols):
            trust[value] += power(rows[symbol, value]) / by_symbol[symbol]
        weakest = min(weakest, trust[value])
    for value in range(values):  # a tone on one pilot must not set the common phase
        trust[value] = 1 / (by_value[value] * (trust[value] + 10 * weakest + 1e-60))
        total += 1 / by_value[value]
    steps[0] = math.inf
    for symbol in range(1, symbols):
        common, step = 0j, 0.0
        for value in range(values):
            common += rows[symbol, value] * rows[symbol - 1, value].conjugate() * trust[value]
        phasor, weight = _direction(common), 1 / (by_symbol[symbol] * by_symbol[symbol - 1]) ** 2
        weights += weight
        for value in range(values):
            change = power(rows[symbol, value] - rows[symbol - 1, value] * phasor) / 2
            step += change / by_value[value]
            pilot_steps[np.uint32(value) % np.uint32(pilots)] += change * weight
        steps[symbol - 1], steps[symbol] = min(steps[symbol - 1], step / total), step / total
    for pilot in range(pilots):
        pilot_steps[pilot] *= pilots / (weights * values)
    return steps, pilot_steps


@kernel(fastmath=FUSED)
def _fit_phases(rows: Complex) -> tuple[Complex, Complex, Real]:
    """The constants, the phasors and their unwrapped phase, by alternating least squares."""
    symbols, values = rows.shape
    constants, phasors = np.zeros(values, np.complex128), np.zeros(symbols, np.complex128)
    for value in range(values):
        constants[value] = rows[:PREAMBLE_SYMBOLS, value].sum()
    for _ in range(3):
        for symbol in range(symbols):
            phasors[symbol] = _direction(inner_product(constants, rows[symbol]))
        for value in range(values):
            constants[value] = inner_product(phasors, rows[:, value]) * (1 / symbols)
    phase, unwrapped, last = np.zeros(symbols), 0.0, 1 + 0j
    for symbol in range(symbols):
        unwrapped += angle(phasors[symbol] * last.conjugate())
        phase[symbol], last = unwrapped, phasors[symbol]
    return constants, phasors, phase


@kernel(fastmath=FUSED)
def _measure_misfit(
    rows: Complex, constants: Complex, phasors: Complex, pilots: int, span: int
) -> tuple[Real, float, float]:
    """What ``_fit_phases`` leaves.

    Returns:
        The noise variance of each antenna. The mean power of the misfit. The mean power of its
        sums over ``span`` symbols, divided by ``span``.
    """
    symbols, values = rows.shape
    noise, total, slow = np.zeros(values // pilots), 0.0, 0.0
    for value in range(values):
        own, summed, count = 0.0, 0j, 0
        for symbol in range(symbols):
            misfit = rows[symbol, value] * phasors[symbol].conjugate() - constants[value]
            own += power(misfit)
            summed, count = summed + misfit, count + 1
            if count == span:
                slow += power(summed)
                summed, count = 0j, 0
        noise[value // pilots] += own
        total += own
    # The fit used up one value of each column and half a value of each row.
    freedom = (symbols - 1) * (pilots - 0.5 / len(noise))
    floor = _NOISE_FLOOR * inner_product(constants, constants).real / values
    for antenna in range(len(noise)):
        noise[antenna] = max(noise[antenna] / freedom, floor)
    return noise, total / rows.size, slow / (symbols // span * span * values)


@kernel(fastmath=FUSED)
def _has_break(rows: Complex, noise_variance: float) -> bool:
    """Whether the pilots jump, as they do where samples were dropped."""
    symbols, values = rows.shape
    signal, rise = 0.0, 0j
    for symbol in range(PREAMBLE_SYMBOLS):
        signal += inner_product(rows[symbol], rows[symbol]).real / PREAMBLE_SYMBOLS
    for symbol in range(1, symbols):
        rise += inner_product(rows[symbol - 1], rows[symbol])
    sums = np.zeros((symbols + 1, values), np.complex128)
    phasor, step = 1 + 0j, unit(-angle(rise))
    for symbol in range(symbols):
        for value in range(values):
            sums[symbol + 1, value] = sums[symbol, value] + rows[symbol, value] * phasor
        phasor *= step
    # Noise alone passes this bound on a sum of `values` squares about once in 1e8 tries.
    by_chance = (values + 6 * math.sqrt(values) + 12) * noise_variance
    # Average no more symbols than the noise needs, so that a fading channel does not look broken.
    wanted = 1 + 4 * by_chance / signal
    span = math.floor(wanted) if wanted < _LONGEST_SPAN else _LONGEST_SPAN
    # The symbol in the middle is left out, since the break can fall inside it.
    for middle in range(1, symbols - 1):
        earlier, later = min(span, middle), min(span, symbols - 1 - middle)
        energy, match = 0.0, 0j
        for value in range(values):
            before = (sums[middle, value] - sums[middle - earlier, value]) * (1 / earlier)
            after = (sums[middle + 1 + later, value] - sums[middle + 1, value]) * (1 / later)
            energy += power(before) + power(after)
            match += after * before.conjugate()
        noise = by_chance * (1 / earlier + 1 / later)
        if energy - 2 * math.sqrt(power(match)) > 0.25 * max(signal, energy / 2) + noise:
            return True
    return False


@kernel(inner=True)
def _direction(value: complex) -> complex:
    size = math.sqrt(power(value))
    return value * (1 / size) if size > 0 else 1 + 0j
