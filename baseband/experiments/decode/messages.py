"""What to tell the user of each finding in a recording."""

from typing import Any

from baseband.acquisition.findings import Fault, Finding
from baseband.acquisition.tuning import MAX_OVERSAMPLING, MIN_OVERSAMPLING
from baseband.capture.recording import Recording
from baseband.experiments.decode.request import DecodeRequest
from baseband.notices import Notice, notice

_MISREAD = (
    "its bytes were read as {channels} channel(s) of {datatype}, but frames are found only, or "
    "with a much higher SNR, in another reading; "
)
_TEMPLATES = {
    Fault.UNLISTED_SAMPLES: "the last {count} samples are not listed in the metadata, as after a "
    "run that was killed, and are left out",
    Fault.SAMPLES_MOVED: "the samples do not lie where the metadata puts them, so the whole file "
    "was searched; the counts can differ from those of the live run",
    Fault.ROWS_ARE_BUFFERS: "its {rows} rows of {length} samples are not simultaneous, so they are "
    "taken as successive buffers of one antenna",
    Fault.ONE_RECEIVER_ASSUMED: "its {channels} channel(s) are taken as the antennas of one "
    "receiver, for {users}; if that is wrong, name one user for each {antennas} "
    "channel(s){with_user}{or_join}",
    Fault.HALF_SAMPLE_SLIP: "channel {channel} has slipped by half a sample {count} time(s), first "
    "before {first}, so that Q was paired with the next I; the pairs were restored",
    Fault.IQ_SWAPPED: "I and Q are swapped for {users}, and were swapped back",
    Fault.OTHER_RATE: "the frames of {users} fit a sample rate of {rate_mhz:.5g} MS/s, not "
    "{stated_rate_mhz:.5g} MS/s, and were decoded at that rate, which takes up any clock error; "
    "check the recorder's rate. If they were not played at {frame_rate_mhz:.5g} MS/s, the carrier "
    "offset is out of scale",
    Fault.OTHER_OFFSET: "the frames of {users} lie {offset_mhz:+.3f} MHz from the recording's "
    "centre, not the {stated_offset_mhz:+.3f} MHz that {origin} gives, and were decoded there",
    Fault.ADJACENT_SIGNAL: "another signal lies next to the band of {users}, and was filtered out; "
    "any part of it inside the band adds errors",
    Fault.PAST_BAND_EDGE: "the signal of {users} lies {offset_mhz:+.3f} MHz from the recording's "
    "centre and reaches past its edge, where a receiver's filter adds errors; tune closer, or "
    "record at a higher rate",
    Fault.REPEATED_SAMPLES: "the samples of {users} go back in time at {count} place(s), as when a "
    "buffer is written twice; each frame counts once",
    Fault.FOREIGN_FRAMES: "{count} frame(s) of another run or export are left out",
    Fault.EMPTY_ENDS: "there is space for {before} more frame(s) before the first that was found, "
    "and {after} after the last; if the transmitter was on then, they too were lost",
    Fault.RATE_OUT_OF_RANGE: "a recording at {rate_mhz:.5g} MS/s cannot be used for frames at "
    f"{{frame_rate_mhz:.5g}} MS/s; record at {MIN_OVERSAMPLING} to {MAX_OVERSAMPLING} times that",
    Fault.NO_WHOLE_FRAME: "it holds no whole data frame; record {count} samples or more",
    Fault.OFFSET_OUT_OF_RANGE: "an offset of {offset_mhz:g} MHz is outside a recording at "
    "{rate_mhz:.5g} MS/s; it is the signal's frequency less the receiver's, and needs "
    "--sample-rate if the recording is wider",
    Fault.TOO_MANY_CHANNELS: "its {channels} channels are too many for one receiver, and are not "
    "{antennas} for each of {users}; name one user for each {antennas} channel(s){with_user}",
    Fault.ANTENNAS_NOT_SIMULTANEOUS: "its channels were taken as the antennas of one receiver, but "
    "frames come at different times in them; if they are successive buffers or separate "
    "receivers, decode them one by one",
    Fault.INTERLEAVED_SLIP: "the stream has slipped by half a sample, so its interleaved channels "
    "are mixed up, and nothing tells which is which; record again",
    Fault.WRONG_DATATYPE: _MISREAD + "{set_datatype} {right}",
    Fault.WRONG_CHANNEL_COUNT: _MISREAD + "{set_channels} {right}",
    Fault.WRONG_FIRST_BYTE: _MISREAD
    + "cut off its first {right} byte(s), since it starts in the middle of a number",
    Fault.INTERLEAVED_OR_FASTER: "its frames are {factor} times as long as they should be. If its "
    "sample rate is {rate_mhz:.5g} MS/s, give --sample-rate {rate_hz:.0f}; if it interleaves "
    "{right} channels, {set_channels} {right}",
    Fault.ONLY_FOREIGN_FRAMES: "its {count} frame(s) belong to another run or export; give the "
    "--description that was written with the waveform that was played",
}


def worded(finding: Finding, recording: Recording, request: DecodeRequest) -> Notice:
    """A finding as a warning. Its remedy fits the file's format and the options that were given."""
    fault = finding.fault
    values: dict[str, Any] = dict(finding.values)
    for name, value in finding.values.items():
        if name.endswith("_hz"):
            values[name.replace("_hz", "_mhz")] = value / 1e6
    if "users" in values:
        noun = "users" if len(values["users"]) > 1 else "user"
        values["users"] = f"{noun} {', '.join(str(user + 1) for user in values['users'])}"

    match fault:
        case Fault.HALF_SAMPLE_SLIP:
            slips = values.pop("slips")
            first = f"sample {slips[0]}" if slips[0] else "its first frame"
            values.update(channel=values["channel"] + 1, count=len(slips), first=first)
        case Fault.ONE_RECEIVER_ASSUMED | Fault.TOO_MANY_CHANNELS:
            or_join = ", or give --join if each user or antenna has its own file"
            values["with_user"] = "" if request.hints.users else " with --user"
            values["or_join"] = "" if request.join else or_join
        case Fault.OTHER_OFFSET:
            from_file = request.hints.offset_hz is None
            values["origin"] = "the file's centre frequency" if from_file else "--offset"
        case Fault.WRONG_DATATYPE:
            in_file = "core:datatype" in recording.stated_keys
            values["set_datatype"] = "set core:datatype to" if in_file else "give --datatype"
            if in_file and not values["right"].endswith(("8", "_be")):
                values["right"] += "_le"  # SigMF must state the byte order
        case Fault.WRONG_CHANNEL_COUNT | Fault.INTERLEAVED_OR_FASTER:
            in_file = "core:num_channels" in recording.stated_keys
            values["set_channels"] = "set core:num_channels to" if in_file else "give --channels"
    return notice(fault.name.lower().replace("_", "-"), _TEMPLATES[fault], **values)
