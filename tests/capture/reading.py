"""Opening one file, as the tests of each reader do."""

import numpy as np

from baseband.capture.opening import Member, open_recording
from baseband.capture.recording import ReadOptions


def opened(path, **options):
    return open_recording(Member(path.name, [path]), ReadOptions(**options))


def read(path, **options):
    """All samples, read in pieces, and the recording."""
    with opened(path, **options) as recording:
        recording.verify()
        samples = recording.samples
        pieces = [samples.read(start, 171) for start in range(0, samples.count, 171)]
    return np.hstack(pieces), recording
