from itertools import combinations

import numpy as np
import pytest
from scipy import stats

from hw import ChannelSettings, RadioSettings, SettingError
from hw.channels.settings import channel_model


def draw(count, shape=(2, 1, 2), first=0, clusters=1, **settings):
    radio = RadioSettings(sample_rate_hz=1e6)
    model = channel_model(ChannelSettings(**settings), shape, radio, clusters)
    return model.draw(np.random.default_rng(1), count, first)


def test_rayleigh_powers_are_exponential_and_independent():
    taps = draw(5000, model="rayleigh").reshape(5000, 4)
    assert stats.kstest(abs(taps.ravel()) ** 2, "expon").pvalue > 0.01
    np.testing.assert_allclose(taps.conj().T @ taps / 5000, np.eye(4), atol=0.05)


@pytest.mark.parametrize(("users", "rx", "tx"), [(1, 1, 1), (3, 1, 2), (3, 2, 4), (7, 4, 16)])
def test_awgn_has_unit_entries_that_zero_forcing_can_part(users, rx, tx):
    channel = draw(1, (users, rx, tx), model="awgn")[0, ..., 0]
    np.testing.assert_allclose(abs(channel), 1, rtol=1e-6)
    assert channel[0, 0, 0] == 1
    for chosen in combinations(range(users), min(tx // rx, 3)):
        assert np.linalg.cond(channel[list(chosen)].reshape(-1, tx)) < 100


def test_cell_gains_follow_distance_and_shadowing_with_the_weakest_first():
    gains_db = 10 * np.log10((abs(draw(4000, (3, 4, 16), model="cell")) ** 2).mean(axis=(2, 3, 4)))
    assert (np.diff(gains_db) >= 0).all()
    # In a disc, −ln(r / R) is exponential with mean 1/2.
    path_db = 37 / np.log(10) / 2
    assert gains_db.mean() == pytest.approx(path_db, abs=0.4)
    assert gains_db.std() == pytest.approx(np.hypot(path_db, 10), abs=0.4)


@pytest.mark.parametrize("spread", [0.3, 4])
def test_multipath_has_unit_power_and_the_stated_spread(spread):
    powers = (abs(draw(3000, model="multipath", delay_spread_s=spread * 1e-6)) ** 2).mean(
        (0, 1, 2, 3)
    )
    delays = np.arange(len(powers))
    assert powers.sum() == pytest.approx(1, rel=0.03)
    assert np.sqrt(np.cov(delays, aweights=powers, ddof=0)) == pytest.approx(spread, rel=0.03)


def test_a_file_plays_its_snapshots_in_a_loop(tmp_path):
    stored = np.arange(12).reshape(3, 2, 1, 2) + 1j
    np.save(tmp_path / "g.npy", stored)
    taps = draw(4, first=2, model="file", path=str(tmp_path / "g.npy"))
    assert np.array_equal(taps[..., 0], stored[[2, 0, 1, 2]])


def test_a_path_alone_means_a_file_and_a_stated_model_stays(tmp_path):
    path = str(tmp_path / "g.npy")
    assert ChannelSettings(path=path).model == "file"
    assert ChannelSettings(path=path, model="rayleigh").model == "rayleigh"
    with pytest.raises(SettingError, match="is not a file"):
        draw(1, path=path)


def test_a_textbook_path_loss_scales_the_draws():
    np.testing.assert_allclose(draw(9, user_gain_db=[-120, -120]), 1e-6 * draw(9), rtol=1e-6)


@pytest.mark.parametrize("model", ["awgn", "rayleigh", "rician", "cell", "tdl-d", "cdl-a"])
def test_the_cross_gain_scales_only_what_a_cluster_sends_to_other_groups(model):
    keys = {"shape": (6, 2, 12), "clusters": 3, "model": model, "user_gain_db": range(6)}
    gains = np.kron(0.1 + 0.9 * np.eye(3), np.ones((2, 4)))[:, None, :, None]
    expected = draw(3, **keys) * gains
    np.testing.assert_allclose(draw(3, cross_gain_db=-20, **keys), expected, rtol=1e-5)


def test_each_group_is_a_cell_in_order_of_the_gain_from_its_own_cluster():
    powers = abs(draw(1000, (6, 1, 4), clusters=2, model="cell")[:, :, 0, :, 0]) ** 2
    first, second = (10 * np.log10(own.sum(-1)) for own in (powers[:, :3, :2], powers[:, 3:, 2:]))
    assert (np.diff(first) >= 0).all() and (np.diff(second) >= 0).all()
    assert stats.ks_2samp(first[:, 0], second[:, 0]).pvalue > 0.01


@pytest.mark.parametrize("keys", [{"model": "awgn"}, {"model": "rician", "k_factor_db": 100}])
def test_each_cluster_is_an_array_of_its_own(keys):
    alone, both = draw(1, (3, 2, 4), **keys), draw(1, (6, 2, 8), clusters=2, **keys)
    np.testing.assert_allclose(both[:, :3, :, :4], alone, atol=1e-4)
    np.testing.assert_allclose(both[:, 3:, :, 4:], alone, atol=1e-4)


def test_clusters_must_divide_the_antennas_and_the_users():
    with pytest.raises(SettingError, match="divides both"):
        draw(1, (3, 1, 4), clusters=2)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "is not a file"),
        (b"", "not a whole .npy"),
        (b"1,2,3\n4,5,6\n", "not a whole .npy"),
        (np.array([{}], dtype=object), "not a whole .npy"),
        (np.ones((2, 2)), "snapshot, user, rx, tx"),
        (np.ones((1, 3, 1, 2)), r"shape \[1, 3, 1, 2\].*2 user"),
        (np.full((1, 2, 1, 2), np.nan), "NaN"),
        (np.zeros((1, 2, 1, 2)), "only zeros"),
        (np.eye(4, 300).reshape(1, 2, 1, 2, 300), "limit is 256"),
    ],
)
def test_bad_files_are_named_with_the_cause(tmp_path, content, message):
    path = tmp_path / "g.npy"
    if isinstance(content, bytes):
        path.write_bytes(content)
    elif content is not None:
        np.save(path, content)
    with pytest.raises(SettingError, match=message) as error:
        draw(1, model="file", path=str(path))
    assert "g.npy" in str(error.value)
