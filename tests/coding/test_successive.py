import numpy as np
import pytest

from baseband.coding.codewords import StreamCode, data_bits, split_frame
from baseband.coding.successive import decode_streams
from baseband.detection.detect import DETECTORS
from baseband.detection.observation import Observation
from baseband.modulation.qam import constellation

CODEWORDS, SYMBOLS, CARRIERS = 4, 500, 16


def superposed(powers, bits_per_symbol, rates, seed=0):
    """Streams on one beam, with codewords that begin and end in the middle of OFDM symbols."""
    rng = np.random.default_rng(seed)
    codes = [
        StreamCode.at_rate(
            rate, symbol_bits, rng.integers(2, size=(CODEWORDS, SYMBOLS * symbol_bits), dtype="u1")
        )
        for symbol_bits, rate in zip(bits_per_symbol, rates, strict=True)
    ]
    data = [rng.integers(2, size=code.data_shape, dtype="u1") for code in codes]
    sent = [constellation(c.symbol_bits)[c.encode(d)] for c, d in zip(codes, data, strict=True)]
    channel = np.exp(2j * np.pi * rng.random((CARRIERS, 1, 1)))
    mixed = np.tensordot(np.sqrt(powers), sent, axes=1).reshape(-1, 1, CARRIERS).T
    noise = rng.normal(0, 0.5**0.5, (*mixed.shape, 2)) @ [1, 1j]
    weights = np.tile(np.sqrt(powers) + 0j, (CARRIERS, 1, 1))
    observed = Observation((channel * mixed + noise).astype(np.complex64), channel, weights, 1.0)
    symbol, carrier = np.divmod(np.arange(CODEWORDS * SYMBOLS).reshape(CODEWORDS, -1), CARRIERS)
    return observed, (carrier, symbol), codes, data


@pytest.mark.parametrize("detector", ["sic", "mmse-sic", "ml"])
def test_cancelling_codewords_reaches_a_stream_that_is_beyond_any_detector(detector):
    """Under the first stream, the second has a capacity of about log2(1 + 3 / 13) = 0.3 bits."""
    observed, elements, codes, data = superposed([12, 3], [6, 2], [0.2, 0.5])
    decoded = decode_streams(observed, elements, codes, [1], DETECTORS[detector])
    assert decoded.passed.all()
    assert np.array_equal(decoded.data[0], data[1])


def test_a_stream_that_cannot_be_decoded_is_not_cancelled():
    observed, elements, codes, _ = superposed([12, 3], [6, 2], [0.6, 0.5])
    assert not decode_streams(observed, elements, codes, [1], DETECTORS["ml"]).passed.any()


def test_three_layers_are_peeled_and_a_jammed_codeword_takes_no_neighbour_with_it():
    observed, elements, codes, data = superposed([60, 12, 3], [6, 6, 2], [0.2, 0.2, 0.5])
    observed.received[elements[0][1], :, elements[1][1]] *= -1j
    before = observed.received.copy()
    decoded = decode_streams(observed, elements, codes, [2], DETECTORS["ml"])
    assert decoded.passed.tolist() == [[True, False, True, True]]
    assert np.array_equal(decoded.data[0][[0, 2, 3]], data[2][[0, 2, 3]])
    assert np.array_equal(observed.received, before)


def test_another_streams_codeword_does_not_pass_as_ones_own():
    observed, elements, codes, _ = superposed([100, 0], [2, 2], [0.5, 0.5])
    swapped = Observation(observed.received, observed.channel, observed.weights[..., ::-1], 1.0)
    assert decode_streams(observed, elements, codes, [0], DETECTORS["ml"]).passed.all()
    assert not decode_streams(swapped, elements, codes, [1], DETECTORS["ml"]).passed.any()


def test_a_stream_that_is_not_received_delivers_nothing():
    observed, elements, codes, _ = superposed([100, 0], [2, 2], [0.5, 0.5])
    assert not decode_streams(observed, elements, codes, [1], DETECTORS["sic"]).passed.any()


@pytest.mark.parametrize("vectors", [48, 1056, 1057, 6144, 1536 * 401])
def test_every_modulation_and_rate_has_a_code_at_every_frame_size(vectors):
    codewords, symbols = split_frame(vectors)
    assert 0 <= vectors - codewords * symbols < codewords
    for symbol_bits in (2, 4, 6, 8):
        for rate in (0.2, 0.25, 0.26, 0.67, 0.92):
            if data_bits(symbols, symbol_bits, rate) >= 8:
                code = StreamCode.at_rate(
                    rate, symbol_bits, np.zeros((1, symbols * symbol_bits), "u1")
                )
                data = np.ones(code.data_shape, "u1")
                bits = np.unpackbits(code.encode(data)[..., None], axis=-1)[..., 8 - symbol_bits :]
                assert code.decode(9 - 18.0 * bits)[1].all()
                assert abs(code.ldpc.k - rate * code.ldpc.n) <= 0.5
