"""The sentence for each warning of a decode, and for each finding of the acquisition."""

WARNINGS = {
    "invalid-samples": "{count} sample(s) are NaN or infinite, from sample {first} on; frames that "
    "hold one are lost",
    "recording-clipped": "the samples are clipped (in places {share:.1%} lie at the converter's "
    "limit), which adds errors; record with less gain",
    "plugin-not-loaded": "the run had {key} = {plugin}, and a recording never loads code, so these "
    "counts are those of {used}; to use the plug-in, name it with --set {key}=...",
    "designed-for-other-detector": "min-ber designed these frames for {designed}, so they are no "
    "fair test of {used}; record with that detector, or with fixed-ratio power",
    "export-itself": "this is an export's own transmit waveform, so the counts say nothing of a "
    "link",
    "described-by-run": "every run of one scenario and seed has the same frame headers but its own "
    "weights, so the counts hold only if --description is the very run that was on the air",
    "unlisted-samples": "the last {count} samples are not listed in the metadata, as after a run "
    "that was killed, and are left out",
    "samples-moved": "the samples do not lie where the metadata puts them, so the whole file was "
    "searched; the counts can differ from those of the live run",
    "rows-are-buffers": "its {rows} rows of {length} samples are not simultaneous, so they are "
    "taken as successive buffers of one antenna",
    "one-receiver-assumed": "its {channels} channel(s) are taken as the antennas of one receiver, "
    "for {users}; if that is wrong, name one --user for each {antennas} channel(s), with --join if "
    "each user or antenna has its own file",
    "half-sample-slip": "channel {channel} has slipped by half a sample {count} time(s), first "
    "before {first}, so that Q was paired with the next I; the pairs were restored",
    "iq-swapped": "I and Q are swapped for {users}, and were swapped back",
    "other-rate": "the frames of {users} fit a sample rate of {rate_mhz:.5g} MS/s, not "
    "{stated_mhz:.5g} MS/s, and were decoded at that rate, which takes up any clock error; check "
    "the recorder's rate. If they were not played at {sent_mhz:.5g} MS/s, the carrier offset is "
    "out of scale",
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
    "empty-ends": "there is space for {before} more frame(s) before the first that was found, and "
    "{after} after the last; if the transmitter was on then, they too were lost",
}
