"""A run's own recording. Its metadata says where each burst is, so one pass over it is enough."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from baseband.acquisition.manifest import Manifest, SentBurst
from baseband.acquisition.receiver import CutOut
from baseband.capture.band import finite
from baseband.capture.samples import SampleFile
from baseband.capture.survey import Levels, measure_levels
from baseband.link.port import look_for
from baseband.scenario.checks import MAX_FRAME_VALUES
from baseband.waveform.layout import FrameLayout
from hw.backend import Burst

_PROBED_BURSTS = 4


@dataclass(frozen=True, eq=False)
class RecordedBursts:
    """Some users' bursts, in which frames are searched exactly as on the live link.

    Attributes:
        antennas: How many channels of ``file`` each user of the run has.
        verified: The file has a checksum, so the run's check for stale bursts still holds.
    """

    users: list[int]
    frames: Sequence[SentBurst]
    layout: FrameLayout
    file: SampleFile
    antennas: int
    verified: bool

    @property
    def channels(self) -> int:
        return len(self.users) * self.antennas

    @np.errstate(all="ignore")
    def cut_out(self, sent: SentBurst) -> tuple[list[CutOut], list[Levels]]:
        """Read one burst. Return each user's frame, and the levels of the burst."""
        antennas = range(self.antennas)
        channels = [user * self.antennas + each for user in self.users for each in antennas]
        samples = self.file.only(channels).read(sent.start, sent.count)
        block, is_cut = measure_levels(samples, sent.start), samples.shape[1] < sent.count
        cuts = []
        for index, user in enumerate(self.users):
            own = samples[index * self.antennas : (index + 1) * self.antennas]
            live = sent.arrival[user] if user < len(sent.arrival) else None
            burst = Burst(finite(own) if block.invalid else own, overflow=live == "overflow")
            fresh = self.verified and live == "found"
            arrival = look_for(sent.header, burst, self.layout, fresh=fresh)
            if arrival.sync is None:
                cuts.append(CutOut([user], "missing" if is_cut else arrival.status))
                continue
            start, length = arrival.sync.start, self.layout.length(sounding=sent.header.sounding)
            if block.invalid and not np.isfinite(own[:, max(start, 0) : start + length]).all():
                cuts.append(CutOut([user], "broken"))
            else:
                cuts.append(CutOut([user], "found", (burst.samples, arrival.sync)))
        return cuts, [block]


def listed_bursts(
    file: SampleFile, manifest: Manifest, users: list[int], surplus: int, *, verified: bool
) -> RecordedBursts | None:
    """The bursts of a run, or ``None`` if its samples are not where its metadata says.

    Args:
        surplus: How many more samples the file has than the metadata lists.
    """
    array, frames = manifest.scenario.array, manifest.frames
    # A killed run, or metadata that is cut short, leaves whole bursts that are not listed.
    if (
        file.channels != array.users * array.rx_antennas
        or max(surplus, 0) % frames[-1].count
        or max(sent.count for sent in frames) * array.rx_antennas > 4 * MAX_FRAME_VALUES
    ):
        return None
    bursts = RecordedBursts(users, frames, manifest.layout, file, array.rx_antennas, verified)
    # A file that is too short may lack samples anywhere, so all of its bursts are probed.
    probes = len(frames) if surplus < 0 else min(_PROBED_BURSTS, len(frames))
    found = vanished = 0
    for index in np.linspace(0, len(frames) - 1, probes).round().astype(int):
        for user, cut in zip(users, bursts.cut_out(frames[index])[0], strict=True):
            found += cut.status == "found"
            if cut.status in ("stale", "not found"):
                vanished += frames[index].arrival[user] == "found"
    # If the checksum matches, a few frames can vanish only because the receiver has changed.
    return None if vanished > (found if verified else 0) else bursts
