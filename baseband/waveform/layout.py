"""Where everything lies in a frame, and the known signals that fill it.

A frame is a silent gap, the sync word, and then OFDM symbols::

    header, reference, header, reference, header | pilots | payload | reference

A second block of pilots may follow the payload, and more may lie within it. A sounding has one
block, and no payload. Ports or beams that share a block take its data subcarriers in turn, as the
teeth of a comb. Those on one tooth are separated in time, by a cover code.

This is a stored format: recordings depend on every value here. See docs/formats.md.
"""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from math import ceil
from typing import Protocol

import numpy as np

from baseband.arrays import Bits, Complex, Integer, Real
from baseband.errors import InputError
from baseband.modulation.qam import bits_to_labels, constellation

SYNC_SIGNS = (1, 1, 1, -1, 1)
PREAMBLE_SYMBOLS = 5
HEADER_SYMBOLS = slice(0, PREAMBLE_SYMBOLS, 2)
REFERENCE_SYMBOLS = slice(1, PREAMBLE_SYMBOLS, 2)
GROUP = 4
TRACKING_SPACING = 13
PILOT_REPEATS = 2
# Each of these divides the data subcarriers of every FFT size.
COMBS = (1, 2, 3, 4, 6, 8)
MAX_FRAME_SAMPLES = 2**20

_GAP_SYMBOLS = 2
_LEAST_SOUNDING_SYMBOLS = 16
# A fixed link sends each beam's pilots twice if it has no more beams than this.
_FEW_BEAMS = 12
# An adaptive link's frame is made longer for the pilots of up to so many beams.
_MOST_RESERVED_BEAMS = 32
_RESERVED_COMB = 4
# A beam that is sent alone has all the power. With more beams than this, it would clip an ADC.
_MOST_BEAMS_IN_TURN = 4
# From this array gain up, the tracking pilots, which have none, are too weak to hold the phase.
_HIGH_ARRAY_GAIN = 8


def known_bits(label: str, count: int) -> Bits:
    """The first ``count`` bits of SHAKE-128 of ``label``, which no library update can change."""
    digest = hashlib.shake_128(label.encode("ascii")).digest((count + 7) // 8)
    return np.unpackbits(np.frombuffer(digest, dtype=np.uint8), count=count)


@lru_cache(maxsize=16)
def _known_qpsk(label: str, rows: int, columns: int) -> Complex:
    labels = bits_to_labels(known_bits(label, 2 * rows * columns), 2)
    return constellation(2)[labels].reshape(rows, columns)


def pilots_suit(beams: int, pilot_symbols: int) -> bool:
    """Whether a block of so many symbols gives each beam the same pilots."""
    if pilot_symbols <= beams:
        return beams <= COMBS[-1] * pilot_symbols
    return beams > 0 and pilot_symbols % beams == 0


@dataclass(frozen=True)
class FrameLayout:
    """The sizes of a run's frames.

    Attributes:
        symbols: The OFDM symbols of payload.
        pilot_interval: The most payload symbols between two blocks of pilots, if they repeat.
        pilot_symbols: The symbols in each block of a data frame; by default two for each beam.
            With fewer symbols than beams, the beams share them.
        pilot_blocks: The blocks in a data frame; by default the fewest that the interval allows.
        sounding_comb: How many groups of ports share the symbols of a sounding.
        beams_in_turn: On a tooth with up to so many beams, each symbol holds one of them.
    """

    fft_size: int = 128
    cyclic_prefix: int = 32
    symbols: int = 64
    tx_ports: int = 1
    beams: int = 1
    pilot_interval: int | None = None
    pilot_symbols: int = 0
    pilot_blocks: int = 0
    sounding_comb: int = 1
    beams_in_turn: int = _MOST_BEAMS_IN_TURN

    def __post_init__(self) -> None:
        if not self.pilot_symbols:
            object.__setattr__(self, "pilot_symbols", PILOT_REPEATS * self.beams)
        if not self.pilot_blocks:
            repeats = ceil(self.symbols / self.pilot_interval) if self.pilot_interval else 0
            object.__setattr__(self, "pilot_blocks", 1 + repeats)
        if self.fft_size not in (64, 128, 256, 512, 1024, 2048):
            raise InputError(f"fft_size is {self.fft_size}; use a power of two from 64 to 2048")
        if not 8 <= self.cyclic_prefix <= self.fft_size // 2:
            raise InputError(
                f"waveform.cyclic_prefix is {self.cyclic_prefix}; keep it from 8 to half of "
                f"waveform.fft_size, {self.fft_size // 2}"
            )
        if min(self.symbols, self.tx_ports, self.beams) < 1:
            raise InputError("a frame needs at least one symbol, one TX port and one beam")
        if not pilots_suit(self.beams, self.pilot_symbols):
            raise InputError(f"{self.pilot_symbols} pilot symbols do not suit {self.beams} beams")
        if self.sounding_comb not in COMBS:
            raise InputError(f"sounding_comb is {self.sounding_comb}, and not one of {COMBS}")
        longest = max(self.length(sounding=False), self.length(sounding=True))
        if longest > MAX_FRAME_SAMPLES:
            raise InputError(
                f"a frame would have {longest} samples, and the limit is {MAX_FRAME_SAMPLES}; "
                "lower waveform.symbols or waveform.fft_size"
                + (", or raise waveform.pilot_interval" if self.pilot_interval else "")
            )

    @cached_property
    def body_symbols(self) -> int:
        """The OFDM symbols of a data frame that hold the beams' pilots or payload."""
        return self.symbols + self.pilot_blocks * self.pilot_symbols

    @cached_property
    def most_beams(self) -> int:
        """The pilots of any number of beams up to this one fit in a frame of this length."""
        symbols = 1
        while self.has_room(symbols + 1, self.least_blocks(symbols + 1)):
            symbols += 1
        return COMBS[-1] * symbols

    def has_room(self, pilot_symbols: int, blocks: int) -> bool:
        """Whether such blocks would leave at least half of this frame's payload."""
        return blocks * pilot_symbols <= self.body_symbols - self.symbols / 2

    def least_blocks(self, pilot_symbols: int) -> int:
        """The blocks of that size which ``pilot_interval`` asks for, in a frame of this length."""
        if not self.pilot_interval:
            return 1
        after_first = self.body_symbols - pilot_symbols
        return 1 + max(ceil(after_first / (self.pilot_interval + pilot_symbols)), 1)

    def with_beams(self, beams: int, pilot_symbols: int = 0, blocks: int = 0) -> "FrameLayout":
        """A frame of the same length for ``beams``. More pilots leave less payload.

        By default a block has a symbol for each beam, and the frame has the fewest blocks allowed.
        """
        pilot_symbols = pilot_symbols or beams
        return _with_beams(self, beams, pilot_symbols, blocks or self.least_blocks(pilot_symbols))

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

    def comb(self, *, sounding: bool) -> int:
        """Each port or beam has pilots on one in so many data subcarriers."""
        if sounding:
            return self.sounding_comb
        return next(comb for comb in COMBS if comb * self.pilot_symbols >= self.beams)

    def per_tooth(self, *, sounding: bool) -> int:
        """How many ports or beams have the same subcarriers. The last tooth may have fewer."""
        if sounding:
            return ceil(self.tx_ports / self.sounding_comb)
        return min(self.beams, self.pilot_symbols)

    def pilot_carriers(self, *, sounding: bool) -> Integer:
        """``[ports or beams, pilots]``, the data subcarriers of each one, counted from 0."""
        ports = np.arange(self.tx_ports if sounding else self.beams)
        teeth = ports // self.per_tooth(sounding=sounding)
        return teeth[:, None] + np.arange(0, len(self.data), self.comb(sounding=sounding))

    def training_symbols(self, *, sounding: bool) -> int:
        """The symbols in one block of pilots."""
        if not sounding:
            return self.pilot_symbols
        ports = self.per_tooth(sounding=True)
        return ports * ceil(_LEAST_SOUNDING_SYMBOLS / ports)

    def pilot_positions(self, *, sounding: bool) -> Integer:
        """``[blocks, symbols of a block]``, where the pilots lie among the OFDM symbols.

        The payload is spread evenly between the first block and the last.
        """
        count = self.training_symbols(sounding=sounding)
        block = np.arange(1 if sounding else self.pilot_blocks)
        payload_before = block * self.symbols // max(len(block) - 1, 1)
        return (PREAMBLE_SYMBOLS + payload_before + block * count)[:, None] + np.arange(count)

    @cached_property
    def payload_positions(self) -> Integer:
        """``[symbols]``, where the payload lies among the OFDM symbols."""
        body = PREAMBLE_SYMBOLS + np.arange(self.body_symbols)
        return np.setdiff1d(body, self.pilot_positions(sounding=False))

    @cached_property
    def pilot_times(self) -> Real:
        """``[blocks, beams]``, the mean position of each beam's pilots in each block."""
        own = np.abs(self.cover(sounding=False))
        return self.pilot_positions(sounding=False) @ (own / own.sum(axis=0))

    def ofdm_symbols(self, *, sounding: bool) -> int:
        body = self.training_symbols(sounding=True) if sounding else self.body_symbols
        return PREAMBLE_SYMBOLS + body + 1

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
        """The code ``[symbols of a block, ports or beams]`` that separates those on one tooth.

        It has unit power on each tooth. A few beams go one at a time, so that a change of the
        channel cannot mix them. Otherwise all go at once, which loads DACs and ADCs evenly.
        """
        symbol = np.arange(self.training_symbols(sounding=sounding))[:, None]
        count = self.per_tooth(sounding=sounding)
        code = np.arange(self.tx_ports if sounding else self.beams) % count
        if not sounding and count <= self.beams_in_turn:
            return (symbol % count == code).astype(np.complex64)
        cycles = symbol * code / count
        return (np.exp(2j * np.pi * cycles) / np.sqrt(count)).astype(np.complex64)


@lru_cache(maxsize=256)
def _with_beams(layout: FrameLayout, beams: int, pilot_symbols: int, blocks: int) -> FrameLayout:
    """Layouts are shared, because each keeps the tables that it has computed."""
    symbols = layout.body_symbols - blocks * pilot_symbols
    return replace(
        layout, symbols=symbols, beams=beams, pilot_symbols=pilot_symbols, pilot_blocks=blocks
    )


class WaveformKeys(Protocol):
    """The keys of a scenario's ``[waveform]`` that shape its frames."""

    @property
    def fft_size(self) -> int: ...
    @property
    def cyclic_prefix(self) -> int: ...
    @property
    def symbols(self) -> int: ...
    @property
    def pilot_interval(self) -> int | None: ...


def link_layout(keys: WaveformKeys, tx_ports: int, beams: int, *, adaptive: bool) -> FrameLayout:
    """The frames of a link. This is all that can be chosen before the channel is measured.

    A fixed link's beams do not share symbols, because nothing bounds the delay spread of ``G F``.
    An adaptive link takes only the frame's length from here, and divides it after each sounding.

    Args:
        beams: On an adaptive link, the most that its antennas can separate.
    """
    if adaptive:
        beams = min(beams, _MOST_RESERVED_BEAMS)
    pilot_symbols, blocks = PILOT_REPEATS * beams, 0
    if keys.pilot_interval:
        pilot_symbols = ceil(beams / _RESERVED_COMB) if adaptive else beams
    elif not adaptive and beams > _FEW_BEAMS:
        pilot_symbols = beams
    elif not adaptive and tx_ports >= _HIGH_ARRAY_GAIN * beams:
        pilot_symbols, blocks = beams, PILOT_REPEATS
    sizes = keys.fft_size, keys.cyclic_prefix, keys.symbols, tx_ports, beams
    comb = _sounding_comb(keys, tx_ports)
    return FrameLayout(*sizes, keys.pilot_interval, pilot_symbols, blocks, comb)


def _sounding_comb(keys: WaveformKeys, tx_ports: int) -> int:
    """The widest comb that leaves a sounding its least length, and so enough energy.

    It also samples any channel that fits in the cyclic prefix about twice as finely as it must.
    """
    by_energy = tx_ports // _LEAST_SOUNDING_SYMBOLS
    by_delay = keys.fft_size // (2 * keys.cyclic_prefix)
    return max((comb for comb in COMBS if comb <= min(by_energy, by_delay)), default=1)
