"""A finding of the doctor names a remedy. With that remedy, the finding is gone."""

import sys

import pytest

from baseband.experiments.doctor.diagnose import diagnose
from baseband.link.bench import Bench
from baseband.scenario.loading import load_scenario
from tests.hw.benches import brief_doctor, libiio  # noqa: F401

pytestmark = pytest.mark.usefixtures("brief_doctor")

SHORT = {"waveform.symbols": 4}


def finding(result, check):
    return [each for each in result.findings if each.check == check][-1]


@pytest.mark.parametrize(
    ("keys", "check", "remedy", "mended"),
    [
        ({"channel.snr_db": 8}, "user 2", "raise channel.snr_db", {"channel.snr_db": 25}),
        (
            {"link.modulation": "16qam"},
            "user 2",
            "use a smaller link.modulation",
            {"link.modulation": "qpsk"},
        ),
        (
            {"impairments.cfo_hz": 1e6},
            "user 1",
            "raise radio.sample_rate_hz",
            {"radio.sample_rate_hz": 7.68e6},
        ),
        (
            {"pattern.power": "sum-rate", "channel.snr_db": 40, "channel.user_gain_db": [-6, 0]},
            "user 1",
            "raise pattern.min_rate",
            {"pattern.min_rate": 2.5},
        ),
    ],
)
def test_the_remedy_for_a_user_works(keys, check, remedy, mended):
    before = diagnose(load_scenario("pluto-1x2", SHORT | keys), transmit=True)
    assert remedy in finding(before, check).detail
    after = diagnose(load_scenario("pluto-1x2", SHORT | keys | mended), transmit=True)
    assert finding(after, check).status == "ok"


@pytest.mark.usefixtures("libiio")
def test_on_a_lab_that_is_already_served_the_tx_gain_is_advised():
    """The doctor's own ``channel.snr_db`` cannot reach such a lab."""
    scenario = load_scenario("pluto-1x2", SHORT | {"channel.snr_db": 6})
    with Bench.open_lab(scenario) as lab:
        before, after = (
            diagnose(scenario.model_copy(update={"radio": radio}), transmit=True)
            for radio in (lab.radio, lab.radio.model_copy(update={"tx_gain_db": -20}))
        )
    assert "raise radio.tx_gain_db" in finding(before, "user 2").detail
    assert after.ready


@pytest.mark.usefixtures("libiio")
def test_virtual_is_advised_only_for_a_scenario_that_has_radios():
    assert "--virtual" not in finding(diagnose("paper-3x5"), "radios").detail
    assert "--virtual" in finding(diagnose("pluto-1x2"), "radios").detail
    assert finding(diagnose("pluto-1x2", virtual=True), "radio tx").status == "ok"


@pytest.mark.parametrize(
    ("keys", "mended"),
    [
        ({"radio.carrier_hz": "2.4 GHz"}, {"radio.carrier_hz": "2.44 GHz"}),
        ({"radio.sample_rate_hz": "122.88 MS/s"}, {"radio.sample_rate_hz": "61.44 MS/s"}),
    ],
)
def test_the_advised_band_holds_the_signal(keys, mended, monkeypatch):
    monkeypatch.setitem(sys.modules, "iio", None)
    keys = keys | {"radio.backend": "adrv9009"}
    before = finding(diagnose(load_scenario("adrv9009-2x3", keys)), "scenario")
    assert all(value in before.detail for value in mended.values())
    after = finding(diagnose(load_scenario("adrv9009-2x3", keys | mended)), "scenario")
    assert "licence-exempt" not in after.detail
