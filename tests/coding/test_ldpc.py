from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from baseband.coding import decoder
from baseband.coding.crc import attach_crc, crc_passes
from baseband.coding.decoder import ldpc_decode
from baseband.coding.encoder import ldpc_encode
from baseband.coding.graph import ldpc_code
from baseband.errors import InputError

# Computed with Sionna 2.2's LDPC5GEncoder(k, n): no CRC and no bit interleaver.
REFERENCE = Path(__file__).with_name("reference_codewords.npz")


def random_bits(seed, *shape):
    return np.random.default_rng(seed).integers(0, 2, shape, dtype=np.uint8)


def bpsk_llrs(codewords, es_n0_db, seed=0):
    variance = 0.5 * 10 ** (-es_n0_db / 10)
    noise = np.random.default_rng(seed).normal(0, variance**0.5, codewords.shape)
    return (2 * (1.0 - 2.0 * codewords + noise) / variance).astype(np.float32)


def checks_of(code):
    """For each row, the ``[degree, lifting]`` positions in the full word that its checks sum."""
    z = np.arange(code.lifting)
    positions = code.columns[:, None] * code.lifting + (z + code.shifts[:, None]) % code.lifting
    return np.split(positions, code.row_starts[1:-1])


def literal_decode(llrs, code, iterations, check_rule, known):
    """Layered belief propagation on one word, as a textbook writes it."""
    rows = checks_of(code)
    posteriors = np.zeros(max(positions.max() for positions in rows) + 1)
    posteriors[code.k : code.message_columns * code.lifting] = known
    np.add.at(posteriors, code.sent, llrs)
    posteriors = posteriors.clip(-known, known)
    replies = [np.zeros(positions.shape) for positions in rows]
    for _ in range(iterations):
        for row, positions in enumerate(rows):
            inputs = posteriors[positions] - replies[row]
            replies[row] = check_rule(inputs)
            posteriors[positions] = inputs + replies[row]
        if not any(((posteriors[positions] < 0).sum(axis=0) % 2).any() for positions in rows):
            break
    return (posteriors[: code.k] < 0).astype(np.uint8)


def tanh_rule(inputs):
    itself = np.eye(len(inputs), dtype=bool)[..., None]
    others = np.where(itself, 1, np.tanh(inputs / 2)).prod(axis=1)
    return 2 * np.arctanh(np.clip(others, -1 + 1e-12, 1 - 1e-12))


def integer_rule(inputs):
    def box_plus(a, b):
        at_sum, at_difference = (np.maximum(0, decoder.LN_2 - x // 4) for x in (a + b, abs(a - b)))
        return np.minimum(a, b) + at_sum - at_difference

    def fold(sizes):
        return sizes[0] if len(sizes) == 1 else box_plus(fold(sizes[:-1]), sizes[-1])

    sizes, signs = np.minimum(abs(inputs), decoder.MESSAGE_LIMIT), np.where(inputs < 0, -1, 1)
    sides = [(sizes[:j], sizes[:j:-1]) for j in range(len(inputs))]
    others = [fold([fold(side) for side in pair if len(side)]) for pair in sides]
    return others * signs * signs.prod(axis=0)


@pytest.mark.parametrize(("k", "n"), [(200, 600), (1024, 2048), (1500, 2000), (4224, 8448)])
def test_encoder_matches_the_reference_codewords(k, n):
    with np.load(REFERENCE) as reference:
        bits, codewords = reference[f"bits_{k}_{n}"], reference[f"codeword_{k}_{n}"]
    assert np.array_equal(ldpc_encode(bits, ldpc_code(k, n)), codewords)


@pytest.mark.parametrize(("graph", "edges"), [(1, 316), (2, 197)])
def test_base_graphs_have_the_standards_number_of_edges(graph, edges):
    text = files("baseband.coding").joinpath(f"base_graph_{graph}.txt").read_text()
    assert np.loadtxt(text.splitlines()).shape == (edges, 10)


@given(st.integers(25, 3800), st.floats(0.15, 0.92), st.sampled_from([1, 2, 4, 6, 8]))
def test_any_size_survives_a_clean_channel(k, rate, symbol_bits):
    code = ldpc_code(k, symbol_bits * int(np.ceil(k / rate / symbol_bits)), symbol_bits)
    bits = random_bits(k, 2, k)
    assert np.array_equal(ldpc_decode(9 - 18.0 * ldpc_encode(bits, code), code), bits)


def test_interleaver_follows_section_5_4_2_2():
    bits = random_bits(1, 300)
    plain, mixed = (ldpc_encode(bits, ldpc_code(300, 600, symbol_bits)) for symbol_bits in (1, 6))
    assert all(mixed[i + j * 6] == plain[i * 100 + j] for i in range(6) for j in range(100))


def test_a_rate_below_the_mother_codes_repeats_the_circular_buffer():
    word = ldpc_encode(random_bits(2, 1040), ldpc_code(1040, 6000))
    assert np.array_equal(word[50 * 104 :], word[: 6000 - 50 * 104])


@pytest.mark.parametrize(
    ("k", "n", "es_n0_db"),
    [(40, 120, -4), (100, 900, -9), (320, 640, -2), (500, 600, 1.5), (1024, 2048, -2.2)],
)
def test_decoder_equals_its_literal_reference_bit_for_bit_even_where_it_fails(k, n, es_n0_db):
    code, bits = ldpc_code(k, n), random_bits(3, 2, k)
    llrs = bpsk_llrs(ldpc_encode(bits, code), es_n0_db)
    steps = np.rint(llrs * decoder.STEPS_PER_NAT).clip(
        -decoder.CHANNEL_LIMIT, decoder.CHANNEL_LIMIT
    )
    reference = [
        literal_decode(word, code, 5, integer_rule, decoder.MESSAGE_LIMIT) for word in steps
    ]
    assert np.array_equal(ldpc_decode(llrs, code, 5), reference)
    assert not np.array_equal(reference, bits)


def test_decoder_loses_under_0_2_db_to_exact_belief_propagation():
    code, bits = ldpc_code(256, 512), random_bits(4, 100, 256)
    words = ldpc_encode(bits, code)
    exact = [literal_decode(word, code, 20, tanh_rule, 50) for word in bpsk_llrs(words, -2.2)]
    ours = ldpc_decode(bpsk_llrs(words, -2.0), code)
    assert 0 < (ours != bits).any(axis=1).sum() <= (exact != bits).any(axis=1).sum() < 70


def test_rate_half_fails_below_the_shannon_limit_and_works_2_db_above_it():
    """BPSK carries half a bit from an Es/N0 of −2.82 dB."""
    code, bits = ldpc_code(1024, 2048), random_bits(5, 200, 1024)
    words = ldpc_encode(bits, code)
    assert (ldpc_decode(bpsk_llrs(words, -3.3), code) != bits).any(axis=1).all()
    assert np.array_equal(ldpc_decode(bpsk_llrs(words, -0.8), code), bits)


def test_huge_infinite_and_missing_llrs_do_not_overflow():
    code, bits = ldpc_code(4000, 12000), random_bits(6, 4000)
    llrs = (1 - 2.0 * ldpc_encode(bits, code)) * np.resize([1e30, np.inf, np.nan, 1e3], 12000)
    llrs[::101] *= -1
    assert np.array_equal(ldpc_decode(llrs, code), bits)


def test_batch_axes_lead_and_may_be_empty():
    code = ldpc_code(100, 200)
    for batch in [(), (0,), (2, 3)]:
        bits = random_bits(7, *batch, 100)
        assert np.array_equal(ldpc_decode(5 - 10.0 * ldpc_encode(bits, code), code), bits)


def test_impossible_sizes_are_refused():
    for k, n, symbol_bits in [
        (0, 10, 1),
        (100, 100, 1),
        (100, 201, 2),
        (9000, 12000, 1),
        (4000, 20000, 1),
    ]:
        with pytest.raises(InputError, match="LDPC"):
            ldpc_code(k, n, symbol_bits)
    with pytest.raises(InputError, match="100 bits"):
        ldpc_encode(random_bits(0, 99), ldpc_code(100, 200))
    with pytest.raises(InputError, match="200 LLRs"):
        ldpc_decode(np.zeros(199), ldpc_code(100, 200))


def test_crc_is_the_inverse_of_the_catalogued_crc_24_lte_a():
    checked = attach_crc(np.unpackbits(np.frombuffer(b"123456789", np.uint8)))
    assert int.from_bytes(np.packbits(checked[-24:]).tobytes()) == 0xCDE703 ^ 0xFFFFFF


def test_crc_catches_every_single_error():
    checked = attach_crc(random_bits(8, 200))
    assert crc_passes(checked)
    assert not crc_passes(checked ^ np.eye(224, dtype=np.uint8)).any()


@pytest.mark.parametrize("llr", [0.0, 5.0, np.nan])
def test_silence_decodes_to_zeros_which_fail_the_crc(llr):
    decoded = ldpc_decode(np.full(600, llr), ldpc_code(200, 600))
    assert not decoded.any()
    assert not crc_passes(decoded)
