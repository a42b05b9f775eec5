"""The link, the sweep and the rate study send the same thing on the same channel."""

import numpy as np
import pytest

from baseband.analysis.rates import delivered_rates
from baseband.errors import RunError
from baseband.experiments.ber.sweep import ber_sweep
from baseband.experiments.rate.study import rate_study
from baseband.link.bench import Bench
from baseband.link.loop import Link
from baseband.link.symbol_level import uncoded
from baseband.precoding.transmitter import feasible_plan
from baseband.scenario.loading import load_scenario
from tests.reference import gaussian

POLICIES = [
    {"pattern.power": power, "pattern.order": order, "pattern.streams": streams} | extra
    for power, extra in (
        ("fixed-ratio", {}),
        ("fixed-ratio", {"pattern.beamformer": "rzf"}),
        ("sum-rate", {}),
        ("sum-rate", {"pattern.min_rate": 0.5, "pattern.epsilon": 0.05}),
        ("sum-rate", {"pattern.beamformer": "eigen-zf"}),
        ("min-ber", {}),
    )
    for order, streams in (("listed", "shared"), ("gain", "independent"))
]
POLICIES.append({"pattern.power": "min-ber", "pattern.order": "best"})
each_policy = pytest.mark.parametrize("keys", POLICIES, ids=lambda keys: str([*keys.values()]))


def on_file(keys, tmp_path, taps):
    channel = gaussian(np.random.default_rng(3), 1, 3, 2, 5, taps) / taps**0.5
    np.save(tmp_path / "h.npy", channel * np.array([1.2, 0.7, 1])[:, None, None, None])
    array = {"tx_antennas": 5, "rx_antennas": 2, "beams": 2, "users": 3}
    file = {"model": "file", "path": tmp_path / "h.npy", "snr_db": 17}
    return load_scenario({"array": array, "channel": file, "link": {"csi": "perfect"}}, keys)


def studied(scenario):
    return [user.delivered_rate for user in rate_study(scenario).users]


@each_policy
def test_the_link_sends_what_the_study_rates(keys, tmp_path):
    scenario = on_file(keys, tmp_path, taps=3)
    with Bench.of(scenario).open(scenario) as backend:
        link = Link(scenario, backend)
        beams, sent = link.design()
    rates = delivered_rates(link.channels @ beams[:, None], sent.carrier_weights, sent.owners)
    # The link's channels are single precision, which moves the end of min-ber's search a little.
    tolerance = 0.03 if keys["pattern.power"] == "min-ber" else 1e-4
    assert rates.mean(axis=0) == pytest.approx(studied(scenario), rel=tolerance, abs=1e-6)


@each_policy
def test_the_sweep_sends_what_the_study_rates(keys, tmp_path, monkeypatch):
    scenario, plans = on_file(keys, tmp_path, taps=1), []

    def spy(channels, policy):
        plans.append((channels, feasible_plan(channels, policy)))
        return plans[-1][1]

    monkeypatch.setattr(uncoded, "feasible_plan", spy)
    (point,) = ber_sweep(scenario, 17, vectors=10, workers=1).points
    ((channels, plan),) = plans
    rates = delivered_rates(
        channels[0, 0] @ plan.beams[0], plan.carrier_weights[0, 0], plan.owners[0]
    )
    tolerance = 0.03 if keys["pattern.power"] == "min-ber" else 1e-4
    assert rates == pytest.approx(studied(scenario), rel=tolerance, abs=1e-6)
    assert [user.bits > 0 for user in point.users] == (rates > 0).tolist()


def test_the_link_and_the_study_agree_on_what_is_infeasible(tmp_path):
    scenario = on_file({"pattern.power": "sum-rate", "pattern.min_rate": 4}, tmp_path, taps=1)
    needed_db = rate_study(scenario).needed_snr_db
    assert ber_sweep(scenario, needed_db, vectors=10, workers=1).failure is None
    with pytest.raises(RunError, match=r"infeasible.*0\.1 dB more"):
        ber_sweep(scenario, needed_db - 0.1, vectors=10, workers=1)
