"""``--method importance`` against closed forms and plain counts, and what it will not say."""

import csv
import json

import numpy as np
import pytest
from scipy import stats

from baseband import detect, load_result, load_scenario, plot_result, zf_beams
from baseband.analysis.intervals import BlockCounts, Estimates
from baseband.analysis.theory import sic_ber
from baseband.errors import InputError
from baseband.experiments.ber import importance
from baseband.experiments.ber.sweep import ber_sweep
from baseband.link.symbol_level.replay import Replay
from baseband.study import error_counts, splitting
from baseband.study.error_counts import SplitCounts


def link(tx=1, users=1, beams=1, **changes):
    tables = {
        "array": {"tx_antennas": tx, "rx_antennas": 1, "beams": beams, "users": users},
        "pattern": {"scheme": "pnoma"},
        "link": {"csi": "perfect"},
    }
    return load_scenario(tables, {key.replace("__", "."): value for key, value in changes.items()})


def sweep(scenario, snr_db, **options):
    return ber_sweep(scenario, snr_db, **{"method": "importance", "workers": 1} | options)


@pytest.fixture
def small_populations(monkeypatch):
    """Populations of 256 trials, all in one run. tests/test_stored.py has the usual size."""
    monkeypatch.setattr(importance, "_CHAINS", 16)
    monkeypatch.setattr(importance, "_RUN_POPULATIONS", 32)


@pytest.mark.usefixtures("small_populations")
@pytest.mark.parametrize(("diversity", "snr_db"), [(1, 54), (5, 13)])
def test_a_low_ber_meets_its_closed_form(diversity, snr_db):
    (point,) = sweep(link(diversity), snr_db, precision=0.25).points
    (user,) = point.users
    exact = sic_ber([1], [2], 0, 10 ** (snr_db / 10), diversity)
    assert exact < 5e-6
    assert (point.stop, user.ber_status) == ("precision", "estimate")
    assert abs(user.ber - exact) < user.ber_high - user.ber_low < 0.5 * user.ber


def test_plugins_and_estimated_csi_meet_a_plain_count(monkeypatch):
    monkeypatch.setattr(importance, "_RUN_POPULATIONS", 32)

    def power(effective, pattern):
        """A faded user gets nothing, so the bits in a vector vary."""
        return pattern * np.array([1, 0.3]) * (abs(effective[:, 0, :, 0, 0]) > 2)[:, None]

    scenario = link(
        2, 2, link__csi="estimated", link__csi_error_db=-15, pattern__power=power,
        pattern__streams="independent", pattern__beamformer=lambda channels: zf_beams(channels),
        link__detector=lambda *arguments: detect(*arguments, "ml"),
    )  # fmt: skip
    split = sweep(scenario, 8, vectors=32_768).points[0].users
    short = load_scenario(scenario, {"channel.block": 16})
    counted = sweep(short, 8, method="counting", vectors=500_000).points[0].users
    for ours, plain in zip(split, counted, strict=True):
        assert ours.bits < 2 * 32_768
        assert ours.ber == pytest.approx(plain.ber, rel=0.08)


def test_a_channel_plugin_is_followed_and_the_limit_of_that_is_stated():
    def nakagami(rng, *shape):
        return np.sqrt(rng.gamma(2, 0.5, shape))

    result = sweep(link(channel__model=nakagami), 10, vectors=2048)
    assert result.points[0].users[0].ber == pytest.approx(sic_ber([1], [2], 0, 5, 2), rel=0.35)
    assert "blockage" in result.warnings[0]


@pytest.mark.parametrize(
    ("method", "arguments"),
    [
        ("normal", (1, 3)), ("uniform", (-1, 2)), ("random", ()), ("gamma", (2.5, 2)),
        ("exponential", (3,)), ("rayleigh", (2,)), ("choice", ([1, 4, 5],)),
    ],
)  # fmt: skip
def test_replayed_numbers_are_distributed_as_numpys(method, arguments):
    rng = np.random.default_rng(0)
    generators = Replay(rng.standard_normal((20_000, 1))), rng
    ours, numpys = (getattr(each, method)(*arguments, size=20_000) for each in generators)
    assert stats.ks_2samp(ours, numpys).pvalue > 1e-3


@pytest.mark.parametrize("variance", [0.05, 0.3, 1.0])
def test_the_interval_covers_the_mean_of_skewed_estimates(variance):
    sigma, held = np.sqrt(np.log1p(variance)), []
    for values in np.random.default_rng(1).lognormal(-(sigma**2) / 2, sigma, (1000, 32)):
        estimates = Estimates()
        estimates.add(1e-9 * values)
        low, high = estimates.interval()
        held.append(low <= 1e-9 <= high)
    assert 0.94 <= np.mean(held) <= 0.99


def test_an_estimate_that_one_population_carries_is_not_vouched_for():
    split, plain = SplitCounts(vectors=4000), BlockCounts()
    plain.add(np.zeros(4000), 2)
    for estimates in (split.errors, split.ceilings):
        estimates.add([1e-9] * 39 + [1e-7])
    assert split.ber(plain)[2:] == (plain.interval(fading=True)[1], "unreliable")
    assert not split.is_precise(plain, 0.99)


@pytest.mark.usefixtures("small_populations")
def test_cuts_and_a_resume_change_nothing(tmp_path):
    scenario, job = link(users=2, channel__user_gain_db=[-20, 0]), {"precision": 0.035}
    whole = sweep(scenario, 15, **job).points[0]
    assert whole.users[0].bits < whole.users[1].bits  # the first was settled sooner

    def interrupt(done, total):
        if done >= 32 * 256:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sweep(scenario, 15, **job, checkpoint=tmp_path / "state", progress=interrupt)
    assert sweep(scenario, 15, **job, checkpoint=tmp_path / "state").points[0].users == whole.users
    with pytest.raises(InputError, match="other settings"):
        sweep(
            scenario, 15, **job, checkpoint=tmp_path / "state", method="counting", max_vectors=1e6
        )


@pytest.mark.usefixtures("small_populations")
def test_a_bound_and_a_doubt_are_shown_as_such(pdma, tmp_path, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    # A shorter descent to a higher bound. The usual one has three times as many levels.
    monkeypatch.setattr(splitting, "_LEAST_PROBABILITY", 1e-5)
    monkeypatch.setattr(error_counts, "LEAST_BER", 1e-4)
    array = ("tx_antennas=1", "rx_antennas=1", "beams=1", "users=1")
    command = ["ber", "--method", "importance", "--workers", 1, "--set", "channel.model=awgn"]
    command += [word for each in array for word in ("--set", f"array.{each}")]
    done = pdma(*command, "--snr", "5,25", "--precision", 0.3, "--out", tmp_path)
    assert "importance" in done.out and "only an upper bound" in done.err
    assert ["25", "<1.0e-4"] in [line.split()[:2] for line in done.out.splitlines()]
    rows = list(csv.DictReader((tmp_path / "ber.csv").read_text().splitlines()))
    assert [(row["method"], row["ber_status"], bool(row["ber"])) for row in rows] == [
        ("importance", "estimate", True), ("importance", "bound", False),
    ]  # fmt: skip
    (figure,) = plot_result(load_result(tmp_path / "ber.json")).values()
    (bound,) = (line for line in figure.axes[0].lines if line.get_gid() == "bound")
    assert bound.get_xydata().tolist() == [[25, 1e-4]]

    done = pdma(*command, "--snr", 12, "--vectors", 3000, "--json")
    assert json.loads(done.out)["points"][0]["users"][0]["ber_status"] == "unreliable"
    assert "do not quote them" in done.err


def blind(received, channel, *others):
    """Takes the gain from the samples, as a blind receiver would."""
    gain = np.sqrt((abs(received) ** 2).mean(axis=-1, keepdims=True))
    return detect(received, channel / abs(channel) * gain, *others)


def long_term(effective, pattern):
    gains = abs(effective[:, 0, :, 0, 0]) ** 2
    return (gains / gains.mean(axis=0))[:, None] * [1, 0.3]


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"method": "splitting"}, "counting or importance"),
        ({}, {"errors": 100}, "--precision in its place"),
        ({}, {"level": "waveform"}, "--level symbol"),
        ({}, {"grid": ["link.code=none,ldpc"]}, "link.code=ldpc: .* not codewords"),
        ({"channel__model": lambda rng, *shape: rng.laplace(size=shape)}, {}, "laplace"),
        ({"link__detector": blind, "link__modulation": "16qam"}, {}, "each vector by itself"),
        ({"users": 2, "pattern__power": long_term}, {}, "each channel by itself"),
    ],
)
def test_what_it_cannot_serve_is_refused(changes, options, message):
    with pytest.raises(InputError, match=message):
        sweep(link(**changes), 20, **options)


def test_a_file_of_several_snapshots_is_refused(tmp_path):
    np.save(tmp_path / "h.npy", np.array([1.4, 0.1]).reshape(2, 1, 1, 1))
    with pytest.raises(InputError, match="between its snapshots"):
        sweep(link(channel__model="file", channel__path=tmp_path / "h.npy"), 20)
