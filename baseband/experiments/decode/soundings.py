"""``--save-channel``: the channels that a recording has measured."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from baseband.acquisition.bursts import RecordedBursts
from baseband.acquisition.expected import ExpectedFrame
from baseband.acquisition.manifest import Manifest
from baseband.errors import RunError
from baseband.experiments.decode.groups import FrameSource
from baseband.experiments.decode.opened import Opened
from baseband.experiments.saved_channel import ChannelSaver
from baseband.link.loop import sounding_in
from baseband.notices import Notice
from baseband.scenario.parts import receiver_of
from baseband.waveform.demodulator import FoundFrame, Sounding, demodulate_frames
from baseband.waveform.sync import is_whole


def save_soundings(opened: Opened, saver: ChannelSaver) -> list[Notice]:
    """Write the channel file, and return warnings. An export's data frames serve as soundings."""
    array, receivers = opened.scenario.array, opened.receivers()
    if opened.manifest.looped and array.beams < array.tx_antennas:
        raise RunError(
            f"{saver.path} was not written: this export uses only {array.beams} of "
            f"{array.tx_antennas} ports; export with array.tx_antennas = {array.beams}"
        )
    if len({each.channels for each in receivers}) > 1:
        raise RunError(f"{saver.path} was not written: an antenna is silent; check its cable")
    for all_copies in zip(*(_copies(opened.manifest, each) for each in receivers), strict=True):
        by_user: list[Sounding | None] = []
        for receiver, copies in zip(receivers, all_copies, strict=True):
            by_user += [_first_sounding(opened, receiver, copies)] * len(receiver.users)
        saver.add(by_user)
    return saver.write(opened.scenario)


def _copies(manifest: Manifest, receiver: FrameSource) -> Sequence[list[Any]]:
    """For each sounding that was sent, the copies of it that ``receiver`` can cut out."""
    if isinstance(receiver, RecordedBursts):
        return [[burst] for burst in manifest.soundings]
    if manifest.looped:
        return [[frame] for frame in receiver.frames]
    sent = math.ceil(len(manifest.frames) / manifest.scenario.waveform.sounding_interval)
    copies: list[list[ExpectedFrame]] = [[] for _ in range(sent)]
    for sync in receiver.located.preambles:
        number, whole = sync.header.number, is_whole(sync, receiver.located.count, manifest.layout)
        if sync.header.sounding and whole and number < sent:
            copies[number].append(ExpectedFrame(number, "found", sync))
    return copies


def _first_sounding(opened: Opened, receiver: FrameSource, copies: list[Any]) -> Sounding | None:
    """The channel in the first copy that is not broken."""
    description, estimator = opened.manifest.descriptions[0], receiver_of(opened.scenario).estimator
    for copy in copies:
        (cut,), _ = receiver.cut_out(copy)
        if cut.found and opened.manifest.looped:
            (frame,) = demodulate_frames([FoundFrame(*cut.found, description)], estimator)
            if frame:
                channel = frame.channel * np.sqrt(frame.carrier_noise)[:, None, None]
                return Sounding(channel, frame.noise_variance - 1)
        elif cut.found and (sounding := sounding_in(*cut.found, description.layout, estimator)):
            return sounding
    return None
