"""From the waveform's samples to a DAC's words, and from an ADC's words back."""

import numpy as np
from scipy import fft

from hw.emulator.frontend import whole_counts
from hw.phasors import Samples
from hw.radios.boards import DAC_FULL_SCALE

# Samples at each end of a burst that are faded out and discarded in decimation.
_MARGIN = 128


def resample_periodic(samples: Samples, length: int) -> Samples:
    """One period ``[ports, n]`` as ``length`` samples, keeping the band that both rates hold."""
    given = samples.shape[-1]
    if given == length:
        return samples
    spectrum = fft.fft(samples, norm="forward")
    kept = min(given, length)
    bins = np.arange(kept) - kept // 2
    resized = np.zeros((len(samples), length), np.complex64)
    resized[:, bins] = spectrum[:, bins]
    return fft.ifft(resized, norm="forward", overwrite_x=True)


def dac_words(samples: Samples, dac_bits: int) -> Samples:
    """Samples within ±1 as the DAC's 16-bit words. pyadi-iio would truncate and wrap them."""
    step = 1 << (16 - dac_bits)
    return whole_counts(samples * (DAC_FULL_SCALE // step), DAC_FULL_SCALE // step) * step


def adc_counts(data: bytes, ports: int, bits: int, shift: int) -> Samples:
    """An RX buffer as ``[ports, length]``. Each 16-bit word holds ``bits`` bits above ``shift``."""
    words = np.frombuffer(data, "<i2") << (16 - bits - shift) >> (16 - bits)
    return np.ascontiguousarray(words.astype(np.float32).view(np.complex64).reshape(-1, ports).T)


def length_to_read(count: int, factor: int) -> int:
    """How many of the converter's samples ``decimate`` needs to give ``count``."""
    return count if factor == 1 else fft.next_fast_len(count + 2 * _MARGIN) * factor


def decimate(samples: Samples, factor: int, count: int) -> Samples:
    """``[ports, count]`` at ``1 / factor`` of the rate. The band is flat and noise stays white."""
    if factor == 1:
        return samples
    # Fading both ends makes the burst periodic, so that the ideal filter does not ring.
    edge = _MARGIN * factor // 2
    fade = np.sin(np.linspace(0, np.pi / 2, edge, dtype=np.float32)) ** 2
    faded = samples.copy()
    faded[:, :edge] *= fade
    faded[:, -edge:] *= fade[::-1]
    return resample_periodic(faded, samples.shape[-1] // factor)[:, _MARGIN : _MARGIN + count]
