"""The warnings about how a recording differs from what its file or its user said."""

from typing import Any

from baseband.notices import Notice, notice

_TEMPLATES = {
    "unlisted-samples": "the metadata does not list the last {count} samples, so they are left "
    "out; this happens when a run is killed",
    "samples-moved": "the samples are not where the metadata says, so the whole file was "
    "searched; the counts can differ from those of the live run",
    "rows-are-buffers": "its {rows} rows of {length} samples were not recorded at the same time, "
    "so they are taken as successive buffers of one antenna",
    "one-receiver-assumed": "its {channels} channel(s) are taken as the antennas of one receiver, "
    "for {users}; if that is wrong, name one --user for each {antennas} channel(s), with --join if "
    "each user or antenna has its own file",
    "half-sample-slip": "channel {channel} has slipped by half a sample {count} time(s), first "
    "before {first}, so that Q was paired with the next I; the pairs were restored",
    "iq-swapped": "I and Q are swapped for {users}, and were swapped back",
    "other-rate": "the frames of {users} fit a sample rate of {rate_mhz:.5g} MS/s, not "
    "{stated_mhz:.5g} MS/s, and were decoded at that rate; check the recorder's rate. The clock "
    "error cannot be measured, and cfo_hz assumes that the player ran at {sent_mhz:.5g} MS/s",
    "other-offset": "the frames of {users} lie {offset_mhz:+.3f} MHz from the recording's centre, "
    "not the {stated_mhz:+.3f} MHz that --offset or the file gives, and were decoded there",
    "adjacent-signal": "another signal lies next to the band of {users}, and was filtered out; any "
    "part of it inside the band adds errors",
    "past-band-edge": "the signal of {users} lies {offset_mhz:+.3f} MHz from the recording's "
    "centre and reaches past its edge, where a receiver's filter adds errors; tune closer, or "
    "record at a higher rate",
    "repeated-samples": "the samples of {users} go back in time at {count} place(s), as when a "
    "buffer is written twice; each frame counts once",
    "foreign-frames": "{count} frame(s) of another run or export are left out",
    "empty-ends": "there is space for {before} more frame(s) before the first frame found, and "
    "{after} after the last; if the transmitter was on then, those frames were lost too",
}


def finding(code: str, /, **values: Any) -> Notice:
    return notice(code, _TEMPLATES[code], **values)
