"""Where everything lies in a frame, and the known signals that fill it.

A frame is a silent gap, the sync word, and then OFDM symbols::

    header, reference, header, reference, header | training | payload | reference

This is a stored format: recordings depend on every value here. See docs/formats.md.
"""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from math import ceil

import numpy as np

from baseband.arrays import Bits, Complex, Integer
from baseband.errors import InputError
from baseband.modulation.qam import bits_to_labels, constellation

SYNC_SIGNS = (1, 1, 1, -1, 1)
PREAMBLE_SYMBOLS = 5
HEADER_SYMBOLS = slice(0, PREAMBLE_SYMBOLS, 2)
REFERENCE_SYMBOLS = slice(1, PREAMBLE_SYMBOLS, 2)
GROUP = 4
TRACKING_SPACING = 13
PILOT_REPEATS = 2
MAX_FRAME_SAMPLES = 2**20

_GAP_SYMBOLS = 2
_LEAST_SOUNDING_SYMBOLS = 16


def known_bits(label: str, count: int) -> Bits:
    """The first ``count`` bits of SHAKE-128 of ``label``, which no library update can change."""
    digest = hashlib.shake_128(label.encode("ascii")).digest((count + 7) // 8)
    return np.unpackbits(np.frombuffer(digest, dtype=np.uint8), count=count)


@lru_cache(maxsize=16)
def _known_qpsk(label: str, rows: int, columns: int) -> Complex:
    labels = bits_to_labels(known_bits(label, 2 * rows * columns), 2)
    return constellation(2)[labels].reshape(rows, columns)


@dataclass(frozen=True)
class FrameLayout:
    """The sizes of a run's frames. ``symbols`` counts the OFDM symbols of payload."""

    fft_size: int = 128
    cyclic_prefix: int = 32
    symbols: int = 64
    tx_ports: int = 1
    beams: int = 1

    def __post_init__(self) -> None:
        if self.fft_size not in (64, 128, 256, 512, 1024, 2048):
            raise InputError(f"fft_size is {self.fft_size}; use a power of two from 64 to 2048")
        if not 8 <= self.cyclic_prefix <= self.fft_size // 2:
            raise InputError(
                f"waveform.cyclic_prefix is {self.cyclic_prefix}; keep it from 8 to half of "
                f"waveform.fft_size, {self.fft_size // 2}"
            )
        if min(self.symbols, self.tx_ports, self.beams) < 1:
            raise InputError("a frame needs at least one symbol, one TX port and one beam")
        longest = max(self.length(sounding=False), self.length(sounding=True))
        if longest > MAX_FRAME_SAMPLES:
            raise InputError(
                f"a frame would have {longest} samples, and the limit is {MAX_FRAME_SAMPLES}; "
                "lower waveform.symbols or waveform.fft_size"
            )

    @property
    def most_beams(self) -> int:
        """The most beams that ``with_beams`` takes. Their pilots then use half of the payload."""
        return self.beams + self.symbols // (2 * PILOT_REPEATS)

    def with_beams(self, beams: int) -> "FrameLayout":
        """A frame of the same length for ``beams``. The payload gives way to their pilots."""
        symbols = self.symbols + PILOT_REPEATS * (self.beams - beams)
        return _shared(replace(self, symbols=symbols, beams=beams))

    @cached_property
    def symbol_length(self) -> int:
        return self.fft_size + self.cyclic_prefix

    @cached_property
    def gap_length(self) -> int:
        return _GAP_SYMBOLS * self.symbol_length

    @cached_property
    def first_symbol(self) -> int:
        """The samples from a frame's start to the cyclic prefix of its first OFDM symbol."""
        return self.gap_length + len(SYNC_SIGNS) * self.fft_size // 2

    def silence(self, start: int) -> slice:
        """The samples of the gap that no multipath reaches, in a frame that begins at ``start``."""
        return slice(start + self.cyclic_prefix, start + self.gap_length - self.cyclic_prefix)

    def training_symbols(self, *, sounding: bool) -> int:
        if sounding:
            return self.tx_ports * ceil(_LEAST_SOUNDING_SYMBOLS / self.tx_ports)
        return self.beams * PILOT_REPEATS

    def training(self, *, sounding: bool) -> slice:
        """Where the training symbols lie among the OFDM symbols."""
        return slice(PREAMBLE_SYMBOLS, PREAMBLE_SYMBOLS + self.training_symbols(sounding=sounding))

    def ofdm_symbols(self, *, sounding: bool) -> int:
        payload = 0 if sounding else self.symbols
        return PREAMBLE_SYMBOLS + self.training_symbols(sounding=sounding) + payload + 1

    def length(self, *, sounding: bool = False) -> int:
        """The samples in one frame, gap included."""
        return self.first_symbol + self.ofdm_symbols(sounding=sounding) * self.symbol_length

    @cached_property
    def occupied(self) -> Integer:
        """The subcarriers in use, as signed multiples of the spacing, rising. DC is empty."""
        edge = self.fft_size * 13 // 32
        return np.concatenate([np.arange(-edge, 0), np.arange(1, edge + 1)])

    @cached_property
    def tracking(self) -> Integer:
        """The positions in ``occupied`` of the tracking pilots."""
        return np.arange(TRACKING_SPACING // 2, len(self.occupied), TRACKING_SPACING)

    @cached_property
    def data(self) -> Integer:
        """The positions in ``occupied`` of the subcarriers that carry header and payload."""
        return np.delete(np.arange(len(self.occupied)), self.tracking)

    @cached_property
    def carriers(self) -> Integer:
        """The data subcarriers, as signed multiples of the spacing."""
        return self.occupied[self.data]

    @property
    def vectors(self) -> int:
        """The QAM symbols of one stream in one frame."""
        return self.symbols * len(self.data)

    @cached_property
    def broadcast(self) -> Complex:
        """Port weights ``[occupied, tx_ports]`` for all that every user must receive.

        They form a broad beam that moves from one group of subcarriers to the next, so no user
        can sit in a null, and within a group the channel stays smooth.
        """
        group = np.arange(len(self.occupied))[:, None] // GROUP
        port = np.arange(self.tx_ports)
        cycles = port**2 / (2 * self.tx_ports) + port * group * (np.sqrt(5) - 1) / 2
        return (np.exp(2j * np.pi * cycles) / np.sqrt(self.tx_ports)).astype(np.complex64)

    def reference(self, symbols: int) -> Complex:
        """The QPSK values ``[symbols, occupied]`` that multiply all but the payload."""
        return _known_qpsk("lsa-pdma reference", symbols, len(self.occupied))

    def sync_word(self) -> Complex:
        """The values ``[occupied]`` of the sync word: only even subcarriers, so halves repeat."""
        values = _known_qpsk("lsa-pdma sync", 1, len(self.occupied))[0]
        return values * np.float32(np.sqrt(2)) * (self.occupied % 2 == 0)

    def cover(self, *, sounding: bool) -> Complex:
        """The orthogonal training code, ``[training symbols, ports or beams]``, of unit power.

        Sounding uses all ports at once, which loads the DACs evenly. Beams go one at a time.
        """
        symbol = np.arange(self.training_symbols(sounding=sounding))[:, None]
        if not sounding:
            return (symbol % self.beams == np.arange(self.beams)).astype(np.complex64)
        cycles = symbol * np.arange(self.tx_ports) / self.tx_ports
        return (np.exp(2j * np.pi * cycles) / np.sqrt(self.tx_ports)).astype(np.complex64)


@lru_cache(maxsize=256)
def _shared(layout: FrameLayout) -> FrameLayout:
    """The first layout of these sizes, whose tables are already worked out."""
    return layout
