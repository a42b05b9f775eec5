import numpy as np
import pytest

from baseband.analysis.rates import delivered_rates, equivalent_gains, jain_fairness, paper_rates
from baseband.precoding.pattern import fixed_ratio_power, pattern_matrix, stream_weights

PATTERN = pattern_matrix(3, 5)


def gaussian(seed, *shape):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]


def paper_weights(streams):
    return stream_weights(np.sqrt(10 * fixed_ratio_power(PATTERN)), PATTERN, streams)


def literal_gain(channel, weights, n):
    a = weights @ weights.conj().T
    v = (np.linalg.inv(channel @ a @ channel.conj().T + np.eye(len(channel))) @ channel @ a)[:, n]
    others = sum(abs(v.conj() @ f) ** 2 for i, f in enumerate(channel.T) if i != n)
    return abs(v.conj() @ channel[:, n]) ** 2 / (others + np.linalg.norm(v) ** 2)


def literal_delivered(channels, weights, owners):
    def rate(user, stream, gone):
        heard = channels[user] @ weights
        rest = heard[:, [s for s in range(len(owners)) if s != stream and s not in gone]]
        inverse = np.linalg.inv(np.eye(len(heard)) + rest @ rest.conj().T)
        return np.log2(1 + (heard[:, stream].conj() @ inverse @ heard[:, stream]).real)

    rates = []
    for stream, owner in enumerate(owners):
        gone = []
        for earlier in range(stream):
            if rate(owner, earlier, gone) >= rates[earlier]:
                gone.append(earlier)
        rates.append(rate(owner, stream, gone))
    return np.bincount(owners, rates, len(channels))


@pytest.mark.parametrize("rx", [1, 4])
def test_gains_are_equation_8_as_written(rx):
    channels, (weights, _) = gaussian(1, 5, rx, 3), paper_weights("shared")
    literal = [[literal_gain(channel, weights, n) for channel in channels] for n in range(3)]
    np.testing.assert_allclose(equivalent_gains(channels, weights), literal, rtol=1e-9)


@pytest.mark.parametrize("power_db", [100, 160, 250])
def test_at_great_power_the_gains_are_those_of_a_zero_forcing_filter(power_db):
    channels, (weights, _) = gaussian(1, 5, 4, 3), paper_weights("shared")
    limit = [1 / np.linalg.inv(h.conj().T @ h).diagonal().real for h in channels]
    gains = equivalent_gains(channels, weights * 10 ** (power_db / 20))
    np.testing.assert_allclose(gains.T, limit, rtol=1e-5)


def test_zero_over_zero_is_no_gain():
    gains = equivalent_gains(np.array([[[2.0, 0.0]]]), np.eye(2))
    np.testing.assert_allclose(gains, [[4], [0]])


def test_rates_are_equation_10_with_an_order_for_each_beam():
    rng = np.random.default_rng(2)
    gains, powers = rng.exponential(size=(2, 3, 5))
    rates = paper_rates(gains, powers)
    for n, k in np.ndindex(3, 5):
        stronger = powers[n, gains[n] > gains[n, k]].sum()
        sinr = gains[n, k] * powers[n, k] / (1 + gains[n, k] * stronger)
        assert rates[n, k] == pytest.approx(np.log2(1 + sinr))


def test_users_of_equal_gain_share_one_channels_capacity():
    assert paper_rates([[3.0, 3.0, 3.0]], [[1.0, 2.0, 2.0]]).sum() == pytest.approx(4)


@pytest.mark.parametrize("streams", ["shared", "independent"])
@pytest.mark.parametrize("rx", [1, 4])
def test_delivered_rates_match_their_literal_reference(streams, rx):
    channels, (weights, owners) = gaussian(3, 4, 5, rx, 3), paper_weights(streams)
    weights[:, 2] = 0
    literal = [literal_delivered(drop, weights, owners) for drop in channels]
    np.testing.assert_allclose(delivered_rates(channels, weights, owners), literal, atol=1e-9)


def test_one_user_with_all_streams_gets_the_log_determinant():
    channel, weights = gaussian(4, 1, 4, 3), gaussian(5, 3, 3)
    heard = channel[0] @ weights
    capacity = np.log2(np.linalg.det(np.eye(4) + heard @ heard.conj().T).real)
    assert delivered_rates(channel, weights, [0, 0, 0]) == pytest.approx([capacity])


@pytest.mark.parametrize("second_gain", [5.0, 2.0, 2.0 * (1 - 1e-14)])
def test_two_user_noma_is_superposition_coding_even_in_a_tie(second_gain):
    channels = np.sqrt([2.0, second_gain]).reshape(2, 1, 1)
    rates = delivered_rates(channels, np.sqrt([[8.0, 2.0]]), [0, 1])
    assert rates == pytest.approx(np.log2([1 + 16 / 5, 1 + 2 * second_gain]))


def test_noise_is_not_lost_under_interference_180_db_above_it():
    rotation = np.linalg.qr(gaussian(6, 2, 2))[0]
    channels = np.stack([rotation @ np.diag([3**0.5, 1e9]), np.eye(2)])
    assert delivered_rates(channels, np.eye(2), [0, 1])[0] == pytest.approx(2, abs=1e-5)


def test_jains_index():
    index = jain_fairness(np.array([[2.0, 2, 2, 2], [5, 0, 0, 0], [0, 0, 0, 0]]))
    np.testing.assert_equal(index, [1, 0.25, np.nan])


def test_the_gains_of_many_beams_and_users_are_taken_in_parts():
    channels, weights = gaussian(8, 5, 64, 2, 64), gaussian(9, 64, 64)
    gains = equivalent_gains(channels, weights)
    for beam, user in ((0, 0), (7, 63)):
        assert gains[4, beam, user] == pytest.approx(literal_gain(channels[4, user], weights, beam))
