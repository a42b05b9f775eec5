"""The correlation ``ρ`` between a sounding and its frames, estimated from the receivers' reports.

A report is ``G F`` as a receiver estimated it, with an unknown gain, phase and delay. It is
compared with the ``G F`` of the sounding by a measure that ignores those three. The comparison is
also simulated for many values of ``1 − ρ²``, and the most likely value is taken.
"""

from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np
from pydantic import Field

from baseband.arrays import Complex, Real, energy, evenly_spread, squared
from baseband.link.forecast import Belief
from baseband.notices import Notice, notice
from baseband.precoding.csi_error import complex_noise
from baseband.records import Record

# The values of 1 − ρ² that are tried. Between 0 and 1, their odds are 1.5 dB apart.
_LOST = np.array([0, *(1 / (1 + 10 ** (np.arange(45, -15, -1.5) / 10))), 1])
# Old soundings are forgotten over about this many new ones.
_MEMORY = 40
# No value's log likelihood falls further below the best, so a few soundings can show a change.
_LEAST_LIKELY = -8.0
# A channel counts as static unless another value has a log likelihood that is this much higher.
_STATIC_PRIOR = 2.0
# Users tend to move alike, so each one's log likelihoods get this share of the others' mean.
_POOLED = 0.5
_CARRIERS, _SIMULATED = 8, 128
# A report's error is only estimated. A mismatch up to this multiple of it counts as noise.
_ERROR_ALLOWANCE = 1.5
# Variances of the natural logarithm of a receiver's gain: at the start, of its measure in one
# sounding (0.6 dB), and of its drift from one sounding to the next.
_GAIN_START, _GAIN_JITTER, _GAIN_DRIFT = 0.05, 0.02, 0.002
# A gain that is this many standard deviations off has taken a step, and is followed at once.
_GAIN_STEP = 4
# Single precision shows no smaller angle between two vectors, as a squared sine.
_LEAST_MISMATCH = 1e-6
# Above this 1 − ρ², a null is no deeper than 20 dB, which gets a warning.
_OLD = 0.01


class Reports:
    """One user's reports after one sounding, reduced to the moments of their mismatch."""

    def __init__(self, belief: Belief, user: int, beams: Complex) -> None:
        self._carriers = evenly_spread(len(beams), _CARRIERS)
        beams = beams[self._carriers]
        self._predicted = belief.factors[user] * belief.sounded[self._carriers, user] @ beams
        self._powers = energy(self._predicted, axis=-1)
        self._beams = np.sqrt(belief.reach[user])[:, None] * beams
        self._variance = belief.variances[user]
        self._sums = np.zeros(2)
        self._errors = np.zeros(beams.shape[2])
        self._count = 0
        self.one_beam = beams.shape[2] == 1

    def add(self, estimates: Complex, errors: Real) -> None:
        """The arguments are those of ``Transmitter.report``."""
        estimates = estimates[:, self._carriers]
        mismatch = self._mismatch(energy(estimates, -1), np.vecdot(self._predicted, estimates))
        self._sums += mismatch.sum() / mismatch.size, np.vdot(mismatch, mismatch) / mismatch.size
        self._errors += errors
        self._count += 1

    def observed(self) -> tuple[float, float]:
        """The mean and the variance of the mismatch."""
        mean, mean_square = self._sums / self._count
        return mean, mean_square - mean**2

    def simulated(self, mean_power: float, rng: np.random.Generator) -> tuple[Real, Real]:
        """What ``observed`` would give on average, for each value in ``_LOST``."""
        carriers, rx, _ = self._predicted.shape
        draws = -(-_SIMULATED // (carriers * rx))
        # An estimate is a mixture of three parts, so their inner products serve for all values.
        change = complex_noise(rng, (draws, carriers, rx, self._beams.shape[1]), dtype=np.float64)
        error = complex_noise(rng, (draws, *self._predicted.shape), dtype=np.float64)
        error *= np.sqrt(_ERROR_ALLOWANCE * self._errors / self._count)
        parts = np.stack(np.broadcast_arrays(self._predicted, change @ self._beams, error))
        products = np.vecdot(parts[:, None], parts).reshape(9, -1)
        scattered = (1 - _LOST) * self._variance + _LOST * mean_power
        amplitudes = np.sqrt([1 - _LOST, scattered, np.ones(len(_LOST))]).T
        found = (amplitudes[:, :, None] * amplitudes[:, None]).reshape(-1, 9) @ products.real
        shape = -1, draws, carriers, rx
        mismatch = self._mismatch(found.reshape(shape), (amplitudes @ products[:3]).reshape(shape))
        mismatch = mismatch.reshape(found.shape)
        means = mismatch.sum(axis=1) / found.shape[1]
        return means, np.vecdot(mismatch, mismatch) / found.shape[1] - means**2

    def _mismatch(self, powers: Real, matches: Complex) -> Real:
        """How far estimates ``y`` are from the prediction ``x``, on each carrier and antenna.

        With several beams, it is the squared sine of their angle. One beam has only a level. It is
        then the logarithm of the ratio of signal plus noise, which a gain shifts by a constant.

        Args:
            powers: ``‖y‖²``, ``[..., carriers, rx]``. ``matches`` is ``xᴴ y``.
        """
        if self.one_beam:
            return np.asarray(np.log((1 + powers) / (1 + self._powers)))
        return np.asarray(1 - squared(matches) / (self._powers * powers + 1e-30))


class CsiAge(Record):
    """What the reports of one user have shown. Each list has an entry for each value in ``_LOST``.

    Attributes:
        gains: The logarithm of the receiver's gain in data frames over that in soundings, as a
            Kalman filter follows it, with the variance ``gain_variances``.
    """

    log_likelihoods: list[float] = Field(default_factory=lambda: [0.0] * len(_LOST))
    gains: list[float] = Field(default_factory=lambda: [0.0] * len(_LOST))
    gain_variances: list[float] = Field(default_factory=lambda: [_GAIN_START] * len(_LOST))

    def after(self, reports: Reports, mean_power: float, rng: np.random.Generator) -> Self:
        """With one more sounding's reports.

        The likelihood is that of a gamma distribution. Whatever the true distribution, it is
        highest where the expected mismatch equals the observed one on average.
        """
        mean, variance = reports.observed()
        means, variances = reports.simulated(mean_power, rng)
        gains, gain_variances = np.array(self.gains), np.array(self.gain_variances)
        if reports.one_beam:
            surprise = mean - means - gains
            expected = variances + gain_variances + _GAIN_JITTER
            evidence = -((variance + surprise**2) / expected + np.log(expected)) / 2
            stepped = surprise**2 > _GAIN_STEP**2 * expected
            gains += np.where(stepped, 1, gain_variances / expected) * surprise
            gain_variances += _GAIN_DRIFT - gain_variances**2 / expected
        else:
            expected = means + _LEAST_MISMATCH
            evidence = -(mean / expected + np.log(expected))
        total = np.multiply(self.log_likelihoods, 1 - 1 / _MEMORY) + evidence
        return type(self)(
            log_likelihoods=np.maximum(total - total.max(), _LEAST_LIKELY).tolist(),
            gains=gains.tolist(),
            gain_variances=gain_variances.tolist(),
        )


class MeanPower(Record):
    """The running mean and variance of the logarithm of one user's sounded power."""

    soundings: int = 0
    log_mean: float = 0.0
    log_variance: float = 0.0

    def after(self, power: float) -> Self:
        step = 1 / min(self.soundings + 1, _MEMORY)
        change = float(np.log(power)) - self.log_mean
        return type(self)(
            soundings=self.soundings + 1,
            log_mean=self.log_mean + step * change,
            log_variance=(1 - step) * (self.log_variance + step * change**2),
        )

    def given(self, power: float, entries: int) -> float:
        """The mean power about which a channel fades, if ``entries`` of it have the mean ``power``.

        With few entries, the running mean is the better estimate. A variance above that of Rayleigh
        fading is path loss, for which the new sounding is the better estimate.
        """
        if not self.log_variance or not power:
            return power
        fading = min(1 / entries + 0.64 / entries**2, self.log_variance)  # the trigamma function
        trust = 1 - fading / self.log_variance
        return float(power**trust * np.exp((1 - trust) * self.log_mean + fading / 2))


def lost_shares(ages: Sequence[CsiAge | None]) -> Real:
    """Each user's most likely ``1 − ρ²``. It is 0 until reports show otherwise.

    The other users' reports decide when a user has few reports or none.
    """
    own = np.array([(age or CsiAge()).log_likelihoods for age in ages])
    reporting = np.array([age is not None for age in ages])
    others = np.maximum(reporting.sum() - reporting, 1)[:, None]
    scores = own + _POOLED * (own.sum(axis=0) - own) / others
    scores[:, 0] += _STATIC_PRIOR
    return _LOST[scores.argmax(axis=1)]


def age_warnings(ages: Sequence[CsiAge | None]) -> Iterator[Notice]:
    """One warning for all users whose reports have shown that their CSI is old."""
    lost = lost_shares(ages)
    old = [str(user + 1) for user, age in enumerate(ages) if age and lost[user] > _OLD]
    if old:
        yield notice(
            "old-csi",
            "the channel of user(s) {users} changes between a sounding and its frames, with a "
            "correlation as low as {correlation:.3f}, so the link chose safer beams and "
            "rates; sound more often, or shorten the delay from a sounding to its frames",
            users=", ".join(old),
            correlation=np.sqrt(1 - lost.max()),
        )
