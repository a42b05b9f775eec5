"""How far apart the boards of an array start. Each board sends one part of a long chirp."""

import numpy as np
from scipy import fft

from baseband.arrays import Complex, Real, squared
from hw.backend import Backend

CHIRP_SAMPLES = 4096
# The share of the sample rate that the chirp sweeps. A frame fills the same share.
_BAND = 13 / 16
# A part is received if its correlation peak is this far above the median. Noise gives about 12.
_LEAST_PEAK = 40.0
_MOST_BURSTS = 8


def measure_offsets(backend: Backend, ports: list[int], backoff_db: float) -> Real:
    """How many samples each of these TX ports starts after the first. NaN if none receives it."""
    waveform = np.zeros((backend.tx_ports, CHIRP_SAMPLES), np.complex64)
    waveform[ports] = chirp_parts(len(ports))
    backend.transmit(waveform * 10 ** (-backoff_db / 20))
    for _ in range(_MOST_BURSTS):  # The first bursts may be stale.
        by_user = np.full((backend.users, len(ports)), np.nan)
        for user, burst in enumerate(backend.receive(2 * CHIRP_SAMPLES)):
            if not burst.overflow:  # Dropped samples would look like an offset.
                by_user[user] = board_offsets(burst.samples, len(ports))
        received = np.isfinite(by_user).any(axis=0)
        if received.all():
            # Each user's strongest path may differ between the boards, so the median is taken.
            return np.nanquantile(by_user, 0.5, axis=0, method="nearest")
    return np.where(received, 0, np.nan)


def chirp_parts(boards: int) -> Complex:
    """``[boards, samples]``. A carrier offset moves the correlation peaks of all parts alike."""
    time = np.arange(CHIRP_SAMPLES)
    chirp = np.exp(1j * np.pi * _BAND * (time - CHIRP_SAMPLES / 2) ** 2 / CHIRP_SAMPLES)
    return chirp * (time * boards // CHIRP_SAMPLES == np.arange(boards)[:, None])


def board_offsets(samples: Complex, boards: int) -> Real:
    """Each board's offset from the first board, in one user's burst of two chirps, or NaN."""
    spectra = fft.fft(samples - samples.mean(axis=-1, keepdims=True))
    arrivals = np.full(boards, np.nan)
    for board, part in enumerate(chirp_parts(boards)):
        # The window keeps the neighbouring parts out of this part's correlation.
        part[part != 0] *= np.hanning(np.count_nonzero(part))
        correlation = fft.ifft(spectra * fft.fft(part, samples.shape[-1]).conj())
        power = squared(correlation[:, :CHIRP_SAMPLES]).sum(axis=0)
        if power.max() > _LEAST_PEAK * np.median(power):
            arrivals[board] = power.argmax()
    return (arrivals - arrivals[0] + CHIRP_SAMPLES / 2) % CHIRP_SAMPLES - CHIRP_SAMPLES / 2
