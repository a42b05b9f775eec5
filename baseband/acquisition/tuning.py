"""From recorded samples to the band and rate of the frames: swap, mix down, resample, filter."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from baseband.capture.band import LowPass, MixedDown, Resampled
from baseband.capture.samples import SampleFile, Samples
from baseband.capture.survey import Survey

# The outermost subcarrier, in cycles per sample. The guard band lies beyond.
BAND_EDGE = 13 / 32
# The first filter is flat to 0.43 cycles per sample, and stops what would alias into the band.
# The second is flat to 0.41, and 65 dB down from 0.434.
ANTI_ALIAS, BAND_ONLY = LowPass(0.5, 18, 7.5), LowPass(BAND_EDGE + 0.016, 90, 6.76)
# The signal fills 13/16 of the frames' sample rate, so a slower recording cannot hold it.
OVERSAMPLING_RANGE = 0.85, 1000


@dataclass(frozen=True, eq=False)
class Source:
    """Some channels of a file, times ``gain``, with faults of I and Q corrected.

    Attributes:
        swapped: The file has I and Q the other way round.
        slips: By channel, the samples at which the file slips by half a sample, or slips back.
    """

    file: SampleFile
    gain: float = 1.0
    swapped: bool = False
    slips: dict[int, list[int]] = field(default_factory=dict)

    @classmethod
    def normalized(cls, file: SampleFile, survey: Survey, channels: Sequence[int]) -> Self:
        """Those of ``channels`` that are not silent, scaled by a power of two to peak near 1."""
        peaks = survey.peaks
        live = [channel for channel in channels if peaks[channel]] or [channels[0]]
        exponent = math.frexp(peaks[live].max())[1]
        return cls(file.only(live), 2.0 ** -max(exponent, -120))

    @property
    def channels(self) -> int:
        return self.file.channels

    @property
    def count(self) -> int:
        return self.file.count

    def read(self, start: int, count: int) -> NDArray[np.complex64]:
        samples = self.file.read(start, count + 1 if self.slips else count)
        for channel, slips in self.slips.items():
            row = samples[channel]
            shifted = np.append(row.view(np.float32), np.float32(0))[1:].view(np.complex64)
            slips_so_far = np.searchsorted(slips, start + np.arange(len(row)), "right")
            np.copyto(row, shifted, where=slips_so_far % 2 == 1)
        samples = np.ascontiguousarray(samples[:, :count])
        if self.gain != 1:
            parts = samples.view(np.float32)
            parts *= np.float32(self.gain)
        # Swapping I and Q is conjugation and a phase of 90°, which becomes part of the channel.
        return samples.conj() if self.swapped else samples


@dataclass(frozen=True)
class Tuning:
    """Where the frames lie in a recording.

    Attributes:
        oversampling: The ratio of the recording's sample rate to the frames' sample rate.
        offset: The frequency to mix down from, in cycles per recorded sample.
        swapped: Whether I and Q are the other way round.
        filtered: Whether the guard band holds another signal, which must be filtered out.
    """

    oversampling: float = 1.0
    offset: float = 0.0
    swapped: bool = False
    filtered: bool = False

    @property
    def possible(self) -> bool:
        return OVERSAMPLING_RANGE[0] <= self.oversampling <= OVERSAMPLING_RANGE[1]

    @property
    def resamples(self) -> bool:
        return abs(self.oversampling - 1) >= 2e-5

    @property
    def shift(self) -> float:
        """The offset in cycles per sample of the frames."""
        return self.offset * self.oversampling

    def moved(self, cfo: float) -> Self:
        """Centred on frames that this tuning shows at ``cfo`` cycles per sample."""
        return replace(self, offset=(self.offset + cfo / self.oversampling + 0.5) % 1 - 0.5)

    def both_ways(self) -> list[Self]:
        """This tuning, and the same with I and Q the other way round."""
        return [self, replace(self, swapped=not self.swapped)]

    def apply(self, source: Source) -> Samples:
        """``source`` at the frames' rate. Mixing comes first, or a filter would cut the signal."""
        samples: Samples = replace(source, swapped=self.swapped)
        if self.offset:
            samples = MixedDown(samples, self.offset)
        if not (self.resamples or self.filtered):
            return samples
        ratio = self.oversampling if self.resamples else 1.0
        return Resampled(samples, ratio, BAND_ONLY if self.filtered else ANTI_ALIAS)
