"""Warnings about a channel that does not behave as its keys suggest."""

from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np

from baseband.notices import Notice, notice
from baseband.scenario.parts import model_of
from baseband.scenario.schema import Scenario
from hw.channels.channel_file import replay_snr_db
from hw.channels.drawn import Drawn

_GAIN_TOLERANCE_DB = 1.0


def doppler_warnings(scenario: Scenario) -> Iterator[Notice]:
    """Warnings about a plug-in's channel to which Doppler cannot be added exactly."""
    channel = scenario.channel
    model = model_of(scenario) if channel.doppler_hz or channel.speed_kmh else None
    if not isinstance(model, Drawn):
        return
    if not model.fading:
        yield notice(
            "doppler-without-fading",
            "channel.model = {model} gives the same channel in every draw, so Doppler has no "
            "effect; draw the channel from the generator that the function is given",
            model=channel.model,
        )
    elif not model.is_gaussian:
        yield notice(
            "doppler-not-gaussian",
            "the entries of channel.model = {model} are not complex Gaussian, so with Doppler they "
            "have their own distribution only at the start of a drop. Each user then keeps its "
            "power, and fades as in Jakes's model",
            model=channel.model,
        )


def file_warnings(scenario: Scenario, unused_keys: Collection[str]) -> Iterator[Notice]:
    """A channel file whose level differs from the stated one, or from the measured one."""
    channel = scenario.channel
    gain_db = 10 * np.log10(model_of(scenario).band_power())
    if abs(gain_db) > _GAIN_TOLERANCE_DB:
        yield notice(
            "file-not-normalized",
            "the entries of channel.path have a mean power of {gain_db:+.1f} dB, so the true SNR "
            "differs from the stated one by as much; set channel.normalize = true",
            gain_db=gain_db,
        )
    measured_db = replay_snr_db(Path(channel.path or ""))
    if measured_db is None:
        return
    changed = []
    if abs(channel.snr_db - measured_db) > 0.05 and "channel.snr_db" not in unused_keys:
        changed.append("channel.snr_db")
    if any(channel.user_gain_db or ()):
        changed.append("channel.user_gain_db")
    if changed:
        yield notice(
            "replay-changed",
            "channel.path was measured at {measured_db:g} dB, and holds each user's own gain; to "
            "replay it as it was, leave out {keys}",
            measured_db=measured_db,
            keys=" and ".join(changed),
        )
