"""A moving channel in the data frames of the symbol-level link.

It has the three losses of the waveform. The beams grow old after the sounding. A receiver's
estimate lags behind ``G F`` between its pilots. And the change within an FFT window leaks between
subcarriers.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from baseband.arrays import Complex, Integer, Real, squared
from baseband.link.timeline import Timeline
from baseband.notices import Notice, notice
from baseband.scenario.parts import model_of
from baseband.scenario.schema import Scenario, layout_of
from baseband.waveform.interpolation import wiener
from baseband.waveform.layout import PREAMBLE_SYMBOLS, FrameLayout
from hw.channels.in_time import Drop

# Users whose powers round to the same multiple of this share their weights for interpolation.
_POWER_STEP_DB = 5
# Up to this many Doppler cycles between pilots, the waveform's BER is less than twice this
# model's. At 0.4 cycles it is 6 times as high.
_MOST_CYCLES = 0.12


class Drops(NamedTuple):
    """Draws of the channel, on some subcarriers.

    Attributes:
        sounded: The true ``G`` at the sounding, ``[draws, carriers, users, rx, tx]``.
        moving: The same draws at any time, unless the channel is static.
        cycles: The subcarriers in cycles per sample, ``[carriers]`` or ``[draws, carriers]``.
    """

    sounded: Complex
    moving: Drop | None
    cycles: Real


class Reception(NamedTuple):
    """What reaches the users, as ``[draws, rows, users, rx, beams]``.

    A row is one subcarrier at one time. The times of one subcarrier are next to each other.

    Attributes:
        true: ``G F``.
        lag: The error of a receiver's estimate that is not noise, or ``None`` if there is none.
    """

    true: Complex
    lag: Complex | None = None

    @property
    def piloted(self) -> Complex:
        """What the receivers would estimate from pilots without noise."""
        return self.true if self.lag is None else self.true + self.lag


def joined_receptions(parts: Sequence[Reception]) -> Reception:
    """The draws of all ``parts``, in order."""
    lags = [part.lag for part in parts if part.lag is not None]
    true = np.concatenate([part.true for part in parts])
    return Reception(true, np.concatenate(lags) if lags else None)


class FrameChannels(NamedTuple):
    """``G`` at some payload symbols, as ``[draws, carriers, times, users, rx, tx]``.

    Attributes:
        change: By how much it changes in one FFT window.
        lag: As in ``Reception``.
    """

    true: Complex
    change: Complex
    lag: Complex | None

    def of_draws(self, part: slice) -> "FrameChannels":
        lag = None if self.lag is None else self.lag[part]
        return FrameChannels(self.true[part], self.change[part], lag)

    def through(self, beams: Complex, weights: Complex, noise_variance: float) -> Reception:
        """What the users receive of ``F`` and ``M``, which both start with ``[draws, carriers]``.

        The interference between subcarriers has the power ``|change · F M|² / 12``. It counts as
        noise, and the channel is scaled down so that the noise keeps its variance.
        """
        beams, weights = beams[:, :, None, None], weights[:, :, None, None]
        interference = squared(self.change @ (beams @ weights)).sum(axis=-1).mean(axis=-1) / 12
        scale = (1 + interference / noise_variance)[..., None, None] ** -0.5

        def in_rows(channels: Complex) -> Complex:
            effective = channels @ beams * scale
            return effective.reshape(len(effective), -1, *effective.shape[3:])

        return Reception(in_rows(self.true), None if self.lag is None else in_rows(self.lag))


def frame_channels(
    drops: Drops, timeline: Timeline, places: Real, pilot_variance: float
) -> FrameChannels:
    """The channels of moving drops in frames that have ``timeline.layout``.

    Args:
        places: ``[draws, times]``. Each is a frame's number plus a fraction of its payload. All
            places of one draw are in the same frame.
        pilot_variance: That of the noise in a receiver's estimate, or 0 with perfect CSI.
    """
    drop, layout = drops.moving, timeline.layout
    assert drop is not None
    frames, shares = np.divmod(places, 1)
    symbols = (shares * layout.symbols).astype(int)
    starts_s = timeline.frame_start_s(frames[:, :1])
    times_s = starts_s + timeline.in_frame_s(layout.payload_positions[symbols])

    def at(when_s: Real) -> Complex:
        return drop.response(drops.cycles, when_s).swapaxes(1, 2)

    true = at(times_s)
    change = at(times_s + layout.fft_size / timeline.rate_hz) - true
    if not pilot_variance:
        return FrameChannels(true, change, None)

    pilot_times_s = starts_s + timeline.in_frame_s(layout.pilot_times.mean(axis=1))
    at_pilots = at(pilot_times_s)
    if layout.pilot_blocks == 1:
        rotation = _common_phase(drop, layout, pilot_times_s, times_s)
        estimate = at_pilots * rotation[:, None, :, :, None, None]
    else:
        doppler = drop.doppler_hz * layout.symbol_length / timeline.rate_hz
        ratios = pilot_variance / np.maximum(squared(at_pilots).mean(axis=(1, 2, 4, 5)), 1e-30)
        weights = _interpolation(layout, symbols, doppler, ratios)
        estimate = np.einsum("dutb,dcburx->dcturx", weights, at_pilots)
    return FrameChannels(true, change, estimate - true)


def fast_fading_warnings(scenario: Scenario) -> list[Notice]:
    """A warning if the channel is so fast that a real receiver does far worse than this model."""
    layout, doppler_hz = layout_of(scenario), model_of(scenario).doppler_hz
    symbols, remedy = float(PREAMBLE_SYMBOLS), "check with --level waveform on ber or compare"
    between_pilots = layout.body_symbols / max(layout.pilot_blocks - 1, 1)
    if scenario.link.csi == "estimated" and between_pilots > symbols:
        symbols, remedy = between_pilots, "set or lower waveform.pilot_interval, or " + remedy
    most_hz = _MOST_CYCLES * scenario.radio.sample_rate_hz / (symbols * layout.symbol_length)
    if doppler_hz <= most_hz:
        return []
    template = (
        "above {most_hz:.0f} Hz of Doppler the symbol level is optimistic for these frames, "
        "because a real receiver also loses their phase and timing; {remedy}"
    )
    return [notice("symbol-level-too-fast", template, most_hz=most_hz, remedy=remedy)]


def _common_phase(drop: Drop, layout: FrameLayout, pilot_time_s: Real, times_s: Real) -> Complex:
    """``[draws, times, users]``, the rotation that the tracking pilots show since the pilots."""
    cycles = layout.occupied[layout.tracking] / layout.fft_size
    channels = drop.response(cycles, np.hstack([pilot_time_s, times_s]))
    tracking = np.einsum("dtpurx,px->dtpur", channels, layout.broadcast[layout.tracking])
    return np.exp(1j * np.angle((tracking[:, 1:] * tracking[:, :1].conj()).sum(axis=(2, 4))))


def _interpolation(layout: FrameLayout, symbols: Integer, doppler: float, ratios: Real) -> Real:
    """The receiver's Wiener weights ``[draws, users, times, blocks]``.

    Args:
        symbols: ``[draws, times]``, counted in the payload.
        ratios: ``[draws, users]``, the pilots' error variance over the channel's power.
    """
    steps = np.round(10 * np.log10(ratios) / _POWER_STEP_DB)
    levels, level_of = np.unique(steps, return_inverse=True)
    block_times = layout.pilot_times.mean(axis=1)
    by_block = np.outer(10 ** (levels * _POWER_STEP_DB / 10), np.ones(len(block_times)))
    weights, _ = wiener(block_times, layout.payload_positions, doppler, by_block)
    return weights[level_of.reshape(steps.shape)[:, :, None], symbols[:, None]].astype(np.float32)
