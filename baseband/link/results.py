"""What a waveform link measured, live or decoded from a recording."""

from typing import Literal

from baseband.records import Record, UserBer

FrameStatus = Literal["found", "not found", "stale", "overflow", "broken", "missing", "not served"]


class FrameResult(Record):
    """One data frame at one user. Both count from 1. Only a ``found`` frame has figures.

    On a coded link, all ``codewords`` of a lost frame are errors. On an adaptive link, ``mcs``
    gives the modulation and code rate of each of the user's streams.
    """

    frame: int
    user: int
    status: FrameStatus
    bits: int = 0
    errors: int = 0
    ber: float | None = None
    evm_db: float | None = None
    snr_db: float | None = None
    cfo_hz: float | None = None
    codewords: int | None = None
    codeword_errors: int | None = None
    leakage_db: float | None = None
    interference_time: float | None = None
    mcs: str | None = None


class UserResult(UserBer):
    """One user's totals. Bits, EVM and SNR cover only the frames that were found.

    On a coded link, bits and BER are counted after decoding. On an uncoded link, the fields
    from ``raw_ber`` to ``goodput_bps`` are ``None``.

    Attributes:
        frames_unserved: Frames in which the power policy or the scheme gave this user no power.
        evm_db: The error of the detector's soft symbols against the symbols that were sent.
        snr_db: The received power of all streams over the noise, on one antenna and subcarrier.
        clock_ppm: How fast this user's sample clock ran against the transmitter's.
        raw_ber: The BER of the detector's decisions, before any decoding.
        codewords: The codewords that were sent to this user, lost frames included.
        codeword_errors: The codewords that were lost, were wrong, or failed their CRC.
        bler_low: With ``bler_high``, the 95% interval of ``bler``.
        goodput_bps: The data bits of the codewords that arrived, over the air time of all frames
            and of their share of the soundings.
        leakage_db: The power of the beams that are nulled at this user, over that of its own beam.
        interference_time: The share of OFDM symbols that bursts of interference hit.
        interference_band: The share of subcarriers with steady interference.
    """

    frames_found: int
    frames_lost: int
    frames_unserved: int
    evm_db: float | None
    snr_db: float | None
    cfo_hz: float | None
    clock_ppm: float | None
    raw_ber: float | None = None
    codewords: int | None = None
    codeword_errors: int | None = None
    bler: float | None = None
    bler_low: float | None = None
    bler_high: float | None = None
    goodput_bps: float | None = None
    leakage_db: float | None = None
    interference_time: float | None = None
    interference_band: float | None = None


class Transmission(Record):
    """How the data frames loaded the DACs.

    Attributes:
        backoff_db: The mean power of the strongest port, in dB below full scale.
        peak_dbfs: The largest I or Q value that was asked for. Above 0, it was clipped.
        clipped: The share of samples that were clipped.
    """

    backoff_db: float | None
    peak_dbfs: float | None
    clipped: float


class FileResult(Record):
    """One file of ``pdma run --send``.

    Attributes:
        path: Where its exact copy was written; ``None`` if there is none.
        lost_bytes: The byte ranges that never arrived, each as its first byte and its last plus 1.
        failure: Why it was not delivered; ``None`` if it was.
    """

    user: int
    source: str
    path: str | None
    size_bytes: int
    blocks_resent: int
    lost_bytes: list[tuple[int, int]]
    failure: str | None
