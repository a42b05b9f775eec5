"""What the users receive while the transmitter is silent."""

from collections.abc import Sequence

import numpy as np

from baseband.arrays import Real, squared
from baseband.errors import RunError
from baseband.experiments.doctor.results import DoctorResult, Interference, note
from baseband.link.scoring import decibels
from baseband.waveform.layout import FrameLayout
from hw.backend import Backend, Burst

_BURSTS = 8
_BLOCK_SAMPLES = 256
_LEAST_BURST_SAMPLES = 16_384
_QUIET_PERCENTILE = 10
_INTERFERENCE_DB = 10.0
# The power of rounding I and Q to whole counts.
_ROUNDING_POWER = 1 / 6


def listen(backend: Backend, layout: FrameLayout, result: DoctorResult) -> list[float]:
    """Check for interference while nothing is transmitted. Return each user's input power."""
    count = max(_LEAST_BURST_SAMPLES, 16 * layout.fft_size)
    try:
        backend.stop()
        taken = [backend.receive(count) for _ in range(_BURSTS)]
    except RunError as error:  # A plug-in may have no samples before its first waveform.
        note(result, "interference", "skipped", str(error))
        return []
    by_user = list(zip(*taken, strict=True))
    for user, bursts in enumerate(by_user, start=1):
        result.interference.append(_measure_interference(user, bursts, layout))
    disturbed = [_describe(each) for each in result.interference if is_disturbed(each)]
    detail = f"no signal is {_INTERFERENCE_DB:.0f} dB above the noise"
    if disturbed:
        detail = ", and ".join(disturbed)
        detail += "; move radio.carrier_hz, switch the source off, or use cables"
    note(result, "interference", "warning" if disturbed else "ok", f"with TX silent, {detail}")
    return [float(np.mean([input_power(burst) for burst in bursts])) for bursts in by_user]


def input_power(burst: Burst) -> float:
    """The mean power without DC, referred to the receiver's input if its gain is known."""
    power = burst.samples.var(axis=1).mean() + _floor(burst)
    return float(power / 10 ** ((burst.gain_db or 0) / 10))


def _floor(burst: Burst) -> float:
    """Noise below the rounding error becomes zeros, and a single count would then look strong."""
    return _ROUNDING_POWER if burst.full_scale > 1 else 1e-30


def _measure_interference(user: int, bursts: Sequence[Burst], layout: FrameLayout) -> Interference:
    """How far one user's silence is from steady white noise. Users count from 1."""
    samples = np.nan_to_num([burst.samples for burst in bursts], posinf=0, neginf=0)
    samples -= samples.mean(axis=-1, keepdims=True)
    floor = _floor(bursts[0])
    window = np.hanning(layout.fft_size)
    symbols = samples.reshape(-1, layout.fft_size) * (window / np.linalg.norm(window))
    spectrum = squared(np.fft.fft(symbols)).mean(axis=0)[layout.occupied] + floor
    by_time = squared(samples).mean(axis=1).reshape(-1, _BLOCK_SAMPLES).mean(axis=1) + floor
    power = float(squared(samples).mean()) / bursts[0].full_scale ** 2
    return Interference(
        user=user,
        level_dbfs=decibels(power) if power else None,
        narrowband_db=_peak_db(spectrum, 50),
        bursts_db=_peak_db(by_time, _QUIET_PERCENTILE),
    )


def is_disturbed(measured: Interference) -> bool:
    """Whether another signal stands out from the noise."""
    return max(measured.narrowband_db, measured.bursts_db) >= _INTERFERENCE_DB


def _describe(measured: Interference) -> str:
    signal = f"bursts {measured.bursts_db:.0f} dB"
    if measured.narrowband_db >= measured.bursts_db:
        signal = f"a narrowband signal {measured.narrowband_db:.0f} dB"
    return f"user {measured.user} receives {signal} above its noise"


def _peak_db(powers: Real, percentile: float) -> float:
    return decibels(powers.max() / np.percentile(powers, percentile))
