"""The bits that a run sends, which anyone can make again from its seed."""

import hashlib
import json
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from baseband.arrays import Bits, Complex, Integer
from baseband.coding.codewords import StreamCode, split_frame
from baseband.modulation.qam import bits_to_labels, constellation
from baseband.scenario.schema import Scenario, code_rates_of
from baseband.waveform.description import FrameDescription
from baseband.waveform.header import TAG_BITS
from baseband.waveform.layout import FrameLayout, known_bits


def payload_bits(seed: int, number: int, stream: int, count: int) -> Bits:
    """The payload of one stream in data frame ``number``. Both count from 0."""
    return known_bits(f"lsa-pdma payload {seed} {number} {stream}", count)


def codeword_elements(layout: FrameLayout) -> tuple[Integer, Integer]:
    """The data carrier and the OFDM symbol, each ``[blocks, symbols]``, of a frame's blocks."""
    blocks, symbols = split_frame(layout.vectors)
    symbol, carrier = np.divmod(np.arange(blocks * symbols).reshape(blocks, -1), len(layout.data))
    return carrier, symbol


class FramePayload:
    """What each stream carries in data frame ``number``, which counts from 0.

    Args:
        data: On a coded link, ``[blocks, data bits]`` for each stream, in place of the seed's.
    """

    def __init__(
        self,
        scenario: Scenario,
        description: FrameDescription,
        number: int,
        data: Sequence[Bits] | None = None,
    ) -> None:
        self.scenario, self.description, self.number = scenario, description, number
        self._data = data

    @cached_property
    def codes(self) -> list[StreamCode]:
        """How each stream is coded. A receiver may know this: it says nothing of the data."""
        description, rates = self.description, code_rates_of(self.scenario)
        blocks, symbols = split_frame(description.layout.vectors)
        codes = []
        for stream, symbol_bits in enumerate(description.bits_per_symbol):
            label = f"lsa-pdma scrambling {self.number} {stream}"
            scrambling = known_bits(label, blocks * symbols * symbol_bits).reshape(blocks, -1)
            codes.append(
                StreamCode.at_rate(rates[description.owners[stream]], symbol_bits, scrambling)
            )
        return codes

    def data(self, stream: int) -> Bits:
        """The ``[blocks, data bits]`` of one coded stream."""
        if self._data is not None:
            return self._data[stream]
        blocks, bits = self.codes[stream].data_shape
        return self._known(stream, blocks * bits).reshape(blocks, bits)

    def labels(self, stream: int) -> Bits:
        """The QAM labels ``[vectors]`` of one stream."""
        symbol_bits, vectors = (
            self.description.bits_per_symbol[stream],
            self.description.layout.vectors,
        )
        if self.scenario.link.code == "none":
            return bits_to_labels(self._known(stream, vectors * symbol_bits), symbol_bits)
        coded = self.codes[stream].encode(self.data(stream)).ravel()
        return np.resize(coded, vectors)  # the few symbols left over repeat the first

    def _known(self, stream: int, count: int) -> Bits:
        return payload_bits(self.scenario.seed, self.number, stream, count)


def frame_symbols(
    scenario: Scenario,
    description: FrameDescription,
    number: int,
    data: Sequence[Bits] | None = None,
) -> Complex:
    """The QAM symbols ``[streams, vectors]`` of a data frame. Arguments as ``FramePayload``."""
    payload = FramePayload(scenario, description, number, data)
    bits_per_symbol = enumerate(description.bits_per_symbol)
    return np.array(
        [
            constellation(symbol_bits)[payload.labels(stream)]
            for stream, symbol_bits in bits_per_symbol
        ]
    )


def run_tag(scenario: Scenario) -> int:
    """A short digest of what is sent, so that another run's frames are not taken for this one's.

    Recordings store their tag, so this may change from one version to the next.
    """
    sent = scenario.model_dump(
        mode="json",
        include={
            "seed": True,
            "array": True,
            "pattern": True,
            "waveform": True,
            "link": {"modulation", "code", "code_rate"},
        },
    )
    digest = hashlib.sha256(json.dumps(sent, sort_keys=True).encode()).digest()
    return int.from_bytes(digest[:4]) % 2**TAG_BITS
