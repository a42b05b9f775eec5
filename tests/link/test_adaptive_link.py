import json
import re
from dataclasses import replace
from itertools import count

import numpy as np
import pytest

import baseband as bb
from baseband.coding.mcs import best_mcs
from baseband.detection.linear import LinearMmse
from baseband.link.adaptation import AdaptiveTransmitter
from baseband.link.bench import Bench
from baseband.precoding.adaptive.problem import Objective
from baseband.precoding.adaptive.schemes import measured
from baseband.scenario.checks import check_link
from examples.own_scheme import strongest_zf
from tests.hw.benches import libiio  # noqa: F401
from tests.reference import gaussian

SHORT = {"waveform.symbols": 11, "waveform.sounding_interval": 1}
# Payload symbols a second: 6144 in a frame of 12,160 samples, and half a sounding of 4160.
ONE_BEAM_RATE = 6144 / (12160 + 4160 / 2) * 3.84e6


def adaptive(scheme, preset="pluto-2x3", **keys):
    dotted = {key.replace("__", "."): value for key, value in keys.items()}
    return bb.load_scenario(preset, {"adaptive.scheme": scheme, "channel.snr_db": 20} | dotted)


def short(scheme, preset="pluto-2x3", **keys):
    return bb.load_scenario(adaptive(scheme, preset, **keys), SHORT)


def test_the_linear_receiver_is_the_mmse_filter():
    rng = np.random.default_rng(1)
    channel, received = gaussian(rng, 3, 4), gaussian(rng, 3, 50)
    found = LinearMmse()(received, channel, np.eye(4), 0.2, [2] * 4, [2], soft=True)
    row = channel[:, 2].conj() @ np.linalg.inv(channel @ channel.conj().T + 0.2 * np.eye(3))
    gain = (row @ channel[:, 2]).real
    assert found.symbols[0] == pytest.approx(row @ received / gain, abs=1e-4)
    assert found.llrs[0, :, 0] == pytest.approx(
        8**0.5 * (row @ received).real / (1 - gain), abs=0.02
    )


def test_superposition_beats_tdma_for_a_near_and_a_far_user():
    keys = {
        "waveform__sounding_interval": 1,
        "channel__model": "awgn",
        "channel__snr_db": 30,
        "channel__user_gain_db": [-20, 0],
    }
    noma, tdma = (
        bb.run_link(adaptive(s, "near-far-1x2", **keys), frames=16) for s in ("pdma", "tdma")
    )
    symbol_rate = 6144 / (12160 + 4160) * 3.84e6
    ours, theirs = (np.array([u.goodput_bps for u in r.users]) / symbol_rate for r in (noma, tdma))
    assert np.sqrt(ours.prod() / theirs.prod()) > 1.2
    # The far user's rate leaves the near one this share of the power, by Shannon.
    near_share = (11 / 2 ** ours[0] - 1) / 10
    assert ours[1] < np.log2(1 + 1000 * near_share)
    assert noma.users[1].evm_db < -8  # its symbols are those after cancellation


def test_a_large_array_carries_most_of_its_capacity():
    scenario = adaptive("pdma", "paper-3x5", adaptive__goal="sum", channel__snr_db=10)
    assert (
        30e6
        < sum(user.goodput_bps for user in bb.run_link(scenario, frames=2).users)
        < 47 * ONE_BEAM_RATE
    )


def test_the_bler_settles_at_its_target_before_and_after_a_drop_that_no_sounding_shows():
    table = {"scheme": "tdma", "goal": "sum", "weights": [0, 1], "target_bler": 0.2}
    keys = {"adaptive": table, "channel.model": "awgn", "channel.snr_db": 14}
    scenario = bb.load_scenario("near-far-1x2", keys | SHORT)
    with Bench.of(scenario).open(scenario) as backend:
        transmit, calls = backend.transmit, count()

        def weaker_data(samples):
            call = next(calls)  # a sounding, and then a data frame
            transmit(samples * (0.5 if call > 80 and call % 2 else 1))

        backend.transmit = weaker_data
        result = bb.run_link(scenario, frames=90, backend=backend)
    frames = [frame for frame in result.frames if frame.user == 2]
    failed = np.array([frame.codeword_errors / frame.codewords for frame in frames])
    assert (failed[:40].mean(), failed[50:].mean()) == pytest.approx((0.2, 0.2), abs=0.08)
    # For a few soundings the drop passes for fading. After that, the margin must take it.
    assert failed[40] == 1 and failed[41:50].sum() >= 3
    assert result.margins_db[1] == pytest.approx(6, abs=1.2)
    (warning,) = (each for each in result.warnings if "user(s)" in each)
    assert "margin of user(s) 2 " in warning


def test_users_who_share_the_air_learn_a_drop_without_winding_up():
    """A codeword fails here if the true channel, 6 dB weaker, would carry less than was sent."""
    transmitter, rng, failed = AdaptiveTransmitter(adaptive("pdma")), np.random.default_rng(11), []
    for _ in range(50):
        channels = 18 * gaussian(rng, 1, 3, 1, 2)
        plan = transmitter.plan(channels, np.zeros(3))
        sinrs = measured(plan, Objective(channels / 2, np.zeros(3), np.ones(3)))[1]
        lost = []
        for stream, user in enumerate(plan.owners[0]):
            most = best_mcs(sinrs[:, plan.decoders[0, stream], stream], 1024)
            sent = plan.bits_per_symbol[0, stream] * plan.code_rates[0, stream]
            lost.append(most is None or sent > most.bits_per_symbol * most.code_rate)
            transmitter.acknowledge(user, 1, 1 - lost[-1], round(1000 * sent) * (1 - lost[-1]))
        failed.append(np.mean(lost))
    # Over 8 seeds these are 0.95 ± 0.09 and 0.002 ± 0.006, and the mean margin is 6.4 ± 0.1 dB.
    assert np.mean(failed[:2]) > 0.65 and np.mean(failed[20:]) < 0.05
    assert np.mean(transmitter.history.margins.db) == pytest.approx(6.5, abs=2)
    # A margin needs the drop and its usual 0.5 dB. Bad luck may add two largest steps of 2.4 dB.
    assert np.max(transmitter.history.margins.db) < 6.02 + 0.5 + 2 * 2.4


def test_a_user_whom_nothing_reaches_starves_no_one():
    transmitter = AdaptiveTransmitter(short("pdma"))
    transmitter.history.bits, transmitter.history.soundings = [0, 10**12, 10**12], 10**8
    channels = gaussian(np.random.default_rng(1), 1, 3, 1, 2) * [[[0.01]], [[9]], [[9]]]
    assert set(transmitter.plan(channels, np.zeros(3)).owners[0]) == {1, 2}


def test_channels_that_carry_nothing_are_told_so():
    result = bb.run_link(short("pdma", channel__snr_db=-30), frames=2)
    assert "could carry any rate" in result.failure and result.users[0].frames_unserved == 2


@pytest.mark.parametrize("scheme", ["rsma", "pattern", strongest_zf])
def test_a_recording_gives_the_live_counts(scheme, tmp_path):
    keys = {"channel__model": "multipath", "link__csi_error_db": -25, "channel__snr_db": 30}
    live = bb.run_link(short(scheme, **keys), frames=3, record=tmp_path)
    assert sum(user.goodput_bps for user in live.users) > 1e6
    assert bb.decode_capture(tmp_path).frames == live.frames
    assert scheme != "rsma" or bb.plot_result(live)
    frame = next(iter(bb.read_frames(tmp_path)))
    assert np.mean(abs(frame.received - frame.channel @ frame.weights @ frame.sent) ** 2) < 2


def test_a_damaged_description_is_refused(tmp_path):
    bb.run_link(short("tdma"), frames=1, record=tmp_path)
    whole = (tmp_path / "run.sigmf-meta").read_text()
    for damage in ({"code_rates": None}, {"decoders": []}, {"widths": [3]}):
        meta = json.loads(whole)
        meta["captures"][1]["pdma:description"] |= damage
        (tmp_path / "run.sigmf-meta").write_text(json.dumps(meta))
        with pytest.raises(bb.InputError, match="description does not fit"):
            bb.decode_capture(tmp_path)


def test_files_arrive_and_a_user_without_one_gets_no_air_time(tmp_path):
    content = np.random.default_rng(1).bytes(2000)
    (tmp_path / "a").write_bytes(content)
    scenario = short("pdma", adaptive__goal="sum", channel__user_gain_db=[-12, 0, 0])
    result = bb.run_link(scenario, send=dict.fromkeys([1, 2], tmp_path / "a"), out=tmp_path / "in")
    assert [(tmp_path / f"in/user{n}/a").read_bytes() for n in (1, 2)] == [content] * 2
    assert result.users[2].codewords == 0


def test_a_user_who_waits_for_the_next_sounding_is_not_given_up(tmp_path):
    (tmp_path / "a").write_bytes(b"short")
    keys = {"waveform__symbols": 2, "waveform__sounding_interval": 34, "channel__model": "awgn"}
    files = dict.fromkeys([1, 2], tmp_path / "a")
    result = bb.run_link(adaptive("tdma", "near-far-1x2", **keys), send=files, out=tmp_path / "in")
    assert [file.failure for file in result.files] == [None, None]
    first_frames = {frame.user: frame.frame for frame in result.frames[::-1] if frame.codewords}
    assert sorted(first_frames.values()) == [1, 35]


def test_a_file_that_no_scheme_would_send_is_refused_or_given_up(tmp_path):
    (tmp_path / "a").write_bytes(b"short")
    files = {"send": {2: tmp_path / "a"}, "out": tmp_path / "in"}
    with pytest.raises(bb.InputError, match="user 2 a weight of 0"):
        bb.run_link(short("pdma", adaptive__goal="sum", adaptive__weights=[1, 0, 1]), **files)
    keys = {"waveform__symbols": 1, "waveform__sounding_interval": 16}
    far = adaptive("pdma", "near-far-1x2", channel__user_gain_db=[0, -60], **keys)
    result = bb.run_link(far, **files)
    assert "no rate got through" in result.files[0].failure and result.frames[-1].frame == 32
    assert any("user 2 missed 2 sounding(s), so it was not served" in w for w in result.warnings)


def test_a_closed_eye_is_no_fault_where_the_rates_adapt():
    crowded = {"pattern__power": "fixed-ratio", "pattern__mu": 1}
    assert "closes the eye" in str(check_link(adaptive("off", "paper-3x5", **crowded))[0])
    assert check_link(adaptive("pattern", "paper-3x5", **crowded)) == []


def test_the_live_table_shows_the_rates(pdma):
    keys = [f"--set={key}={value}" for key, value in SHORT.items()]
    outcome = pdma(
        "run", "pluto-2x3", "--set", "adaptive.scheme=sdma", "--live", "--frames", 2, *keys
    )
    assert re.search(r"256qam 0\.\d\d", outcome.err) and "adaptive sdma" in outcome.out


@pytest.mark.usefixtures("libiio")
def test_it_runs_on_the_virtual_boards():
    result = bb.run_link(short("pdma"), frames=2, virtual=True)
    assert sum(user.codewords - user.codeword_errors for user in result.users) >= 3


def test_a_scheme_may_insist_on_its_rates():
    def slow(channels, weights):
        plan = strongest_zf(channels, weights)
        return replace(plan, bits_per_symbol=np.full((1, 2), 2), code_rates=np.full((1, 2), 0.3))

    frames = bb.run_link(short(slow), frames=2).frames
    assert {frame.mcs for frame in frames} == {"qpsk 0.30", None}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"owners": [[0, 3]]}, "owners that are not all among"),
        ({"beams": np.ones((2, 2))}, "beams of shape"),
        ({"weights": np.eye(2)}, "weights of shape"),
        ({"decoders": np.ones((1, 2, 2))}, "decoders of shape"),
        ({"bits_per_symbol": [[2, 2]]}, "code_rates of type"),
        ({"bits_per_symbol": [[2, 2]], "code_rates": [[1, 1]]}, "code_rates outside"),
    ],
)
def test_a_plan_that_cannot_be_sent_is_refused(change, message):
    with pytest.raises(bb.RunError, match=f"adaptive.scheme = .*{message}"):
        bb.run_link(short(lambda *given: replace(strongest_zf(*given), **change)), frames=1)


def test_only_the_pattern_must_fit_the_beams():
    array = {"array": {"tx_antennas": 2, "rx_antennas": 2, "users": 8}}
    scenario = bb.load_scenario(array, {"adaptive.scheme": "sdma", **SHORT})
    assert bb.run_link(scenario, frames=1).failure is None
    with pytest.raises(bb.InputError, match="patterns for 7 user"):
        bb.ber_sweep(scenario, 10)
