"""``--save-channel``: the channels that a recording has measured."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from baseband.acquisition.expected import frames_of_bursts
from baseband.acquisition.manifest import Manifest
from baseband.acquisition.receiver import RecordedReceiver
from baseband.errors import RunError
from baseband.experiments.decode.opened import Opened
from baseband.experiments.saved_channel import ChannelSaver
from baseband.link.loop import sounding_in
from baseband.notices import Notice
from baseband.scenario.parts import receiver_of
from baseband.waveform.demodulator import Sounding, demodulate_data
from baseband.waveform.sync import Sync, is_whole
from baseband.waveform.tracking import BrokenFrame


def save_soundings(opened: Opened, saver: ChannelSaver) -> list[Notice]:
    """Write the channel file, and return warnings. An export's data frames serve as soundings."""
    array, receivers = opened.scenario.array, opened.acquired.receivers
    if opened.manifest.looped and array.beams < array.tx_antennas:
        raise RunError(
            f"{saver.path} was not written: this export leaves by {array.beams} of "
            f"{array.tx_antennas} ports; export with array.tx_antennas = {array.beams}"
        )
    if len({each.located.samples.channels for each in receivers}) > 1:
        raise RunError(f"{saver.path} was not written: an antenna is silent; check its cable")
    for all_copies in zip(*(_copies(opened.manifest, each) for each in receivers), strict=True):
        by_user: list[Sounding | None] = []
        for receiver, copies in zip(receivers, all_copies, strict=True):
            by_user += [_first_sounding(opened, receiver, copies)] * len(receiver.users)
        saver.add(by_user)
    return saver.write(opened.scenario)


def _copies(manifest: Manifest, receiver: RecordedReceiver) -> Iterator[list[Sync]]:
    """For each sounding that was sent, each copy of it that was found."""
    layout, samples = manifest.layout, receiver.located.samples
    if manifest.looped or receiver.as_live:
        frames = receiver.expected
        if receiver.as_live:
            frames = frames_of_bursts(samples, receiver.users, layout, False, manifest.soundings)
        for frame in frames:
            yield [frame.sync] if frame.sync and frame.status == "found" else []
        return
    found: dict[int, list[Sync]] = {}
    for sync in receiver.located.preambles:
        if sync.header.sounding and is_whole(sync, samples.count, layout):
            found.setdefault(sync.header.number, []).append(sync)
    sent = math.ceil(len(manifest.frames) / manifest.scenario.waveform.sounding_interval)
    yield from (found.get(number, []) for number in range(sent))


def _first_sounding(
    opened: Opened, receiver: RecordedReceiver, copies: list[Sync]
) -> Sounding | None:
    """The channel in the first copy that is not broken."""
    description, estimator = opened.manifest.descriptions[0], receiver_of(opened.scenario).estimator
    for samples, sync in filter(None, (receiver.cut_out(s, description.layout) for s in copies)):
        if sync.header.sounding:
            sounding = sounding_in(samples, sync, description.layout, estimator)
            if sounding:
                return sounding
            continue
        with suppress(BrokenFrame):
            frame = demodulate_data(samples, sync, description, estimator)
            channel = frame.channel * np.sqrt(frame.carrier_noise)[:, None, None]
            return Sounding(channel, frame.noise_variance - 1)
    return None
