"""From data to QAM labels and back, a codeword at a time: CRC, LDPC code and scrambling.

The sizes are a stored format, on which recordings depend. See docs/formats.md.
"""

from dataclasses import dataclass

from baseband.arrays import Bits, Integer, Mask, Real
from baseband.coding.crc import CRC_BITS, attach_crc, crc_passes
from baseband.coding.decoder import ldpc_decode
from baseband.coding.encoder import ldpc_encode
from baseband.coding.graph import LdpcCode, ldpc_code
from baseband.modulation.qam import bits_to_labels

# With 256-QAM this is 8448 bits, so that no rate can overfill a base graph.
MAX_CODEWORD_SYMBOLS = 1056

_ALL = slice(None)


def split_frame(vectors: int) -> tuple[int, int]:
    """The fewest equal codewords that hold a stream's ``vectors`` symbols, and the symbols of each.

    >>> split_frame(6144)
    (6, 1024)
    """
    codewords = -(-vectors // MAX_CODEWORD_SYMBOLS)
    return codewords, vectors // codewords


def data_bits(symbols: int, symbol_bits: int, rate: float) -> int:
    """The data in one codeword. The CRC counts towards the code rate, so it comes out of this."""
    return int(rate * symbols * symbol_bits + 0.5) - CRC_BITS


@dataclass(frozen=True, eq=False)
class StreamCode:
    """How a run of one stream's codewords is coded.

    Attributes:
        scrambling: ``[codewords, n]``, added to the coded bits. It must differ between streams,
            or a user could take another's codeword, CRC and all, for its own.
    """

    ldpc: LdpcCode
    symbol_bits: int
    scrambling: Bits

    @classmethod
    def at_rate(cls, rate: float, symbol_bits: int, scrambling: Bits) -> "StreamCode":
        n = scrambling.shape[1]
        k = data_bits(n // symbol_bits, symbol_bits, rate) + CRC_BITS
        return cls(ldpc_code(k, n, symbol_bits), symbol_bits, scrambling)

    @property
    def data_shape(self) -> tuple[int, int]:
        """The codewords, and the data bits in each."""
        return len(self.scrambling), self.ldpc.k - CRC_BITS

    def encode(self, data: Bits, codewords: Integer | slice = _ALL) -> Bits:
        """The labels ``[codewords, symbols]`` that carry ``[codewords, data bits]``."""
        coded = ldpc_encode(attach_crc(data), self.ldpc)
        return bits_to_labels(coded ^ self.scrambling[codewords], self.symbol_bits)

    def decode(self, llrs: Real, codewords: Integer | slice = _ALL) -> tuple[Bits, Mask]:
        """The data behind ``[codewords, symbols, bits]`` LLRs, and whether each CRC passes."""
        scrambling = self.scrambling[codewords]
        checked = ldpc_decode(llrs.reshape(scrambling.shape), self.ldpc, scrambling=scrambling)
        return checked[:, :-CRC_BITS], crc_passes(checked)
