"""What every reader returns."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from operator import call

from baseband.capture.metadata import Metadata
from baseband.capture.samples import SampleFile
from baseband.notices import Notice, notice

RunCheck = Callable[[Callable[[], None]], None]


@dataclass(frozen=True)
class Recording:
    """An opened recording.

    Attributes:
        samples: The samples, still on disk.
        warnings: What is wrong with the file, short of making it unreadable.
        sample_rate_hz: The rate that the file states, if it states one.
        metadata: The metadata of a SigMF recording.
        verified: Whether the samples matched a checksum.
        raw: Whether the file says nothing of its layout, so that the user's options give it.
        centre_hz: The frequency that the receiver was tuned to, if the file states it.
        stream: Whether the samples are bare bytes, whose type someone may have misstated.
        stated_keys: The SigMF keys that fix the layout of those bytes.
        matrix: Whether the channels are the rows or columns of an array, which may be buffers.
    """

    samples: SampleFile
    warnings: list[Notice] = field(default_factory=list)
    sample_rate_hz: float | None = None
    metadata: Metadata | None = None
    verified: bool = False
    raw: bool = False
    centre_hz: float | None = None
    stream: bool = False
    stated_keys: frozenset[str] = frozenset()
    matrix: bool = False


@dataclass(frozen=True)
class ReadOptions:
    """What the user knows about a file that the file does not say.

    Attributes:
        datatype: The sample type of a raw file. By default its name's ending gives it.
        channels: How many channels a file interleaves, if it does not say. By default one.
        variable: The array to take from a file that has several, or arrays or columns with
            commas between their names.
        skip_checksum: Read a SigMF recording even if it does not match its checksum.
        run_check: Is handed the test of a checksum, which raises an error if it fails. It may
            leave that running while the samples are used, and must then wait for it.
    """

    datatype: str | None = None
    channels: int | None = None
    variable: str | None = None
    skip_checksum: bool = False
    run_check: RunCheck = call


def centre_of(stated: Iterable[object]) -> tuple[float | None, list[Notice]]:
    """The first centre frequency that a file's segments state, and a warning if it changes."""
    tunings = [float(hz) for hz in stated if isinstance(hz, int | float) and 0 < hz < 1e15]
    if not tunings or max(tunings) - min(tunings) < 1e3:
        return next(iter(tunings), None), []
    retuned = notice(
        "retuned",
        "the receiver was retuned, between {low_mhz:g} and {high_mhz:g} MHz, and frames far from "
        "one tuning are lost; save a file for each tuning",
        low_mhz=min(tunings) / 1e6,
        high_mhz=max(tunings) / 1e6,
    )
    return tunings[0], [retuned]
