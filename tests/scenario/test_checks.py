import numpy as np
import pytest

from baseband.errors import InputError
from baseband.scenario.loading import load_scenario
from tests.helpers import run_warnings


@pytest.mark.parametrize(
    ("preset", "overrides", "message"),
    [
        ("paper-3x5", "pattern.mu=1", "closes the eye"),
        ("paper-3x5", "link.modulation=16qam", "set pattern.mu = 0.05"),
        ("pluto-1x2", "link.detector=ml pattern.mu=1", "collide"),
        ("pluto-2x3", "link.detector=sic", "for user 3, whom no beam is steered to"),
        ("pluto-2x3", "link.detector=mmse-sic", 'link.detector = "ml"'),
        ("pluto-2x3", "pattern.power=min-ber pattern.mu=0.1", "only where its search starts"),
        ("pluto-2x3", "impairments.cfo_hz=2e6", "that the receiver searches"),
        ("pluto-2x3", "waveform.symbols=1024", "lower waveform.symbols"),
        ("pluto-2x3", "channel.model=multipath channel.delay_spread_s=3e-6", "cyclic_prefix"),
    ],
)
def test_a_doomed_link_is_warned_of(preset, overrides, message):
    scenario = load_scenario(preset, ["pattern.power=fixed-ratio", *overrides.split()])
    (warning,) = run_warnings(scenario)
    assert message in str(warning)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("link.detector=ml link.modulation=256qam", r"2\^40 hypotheses.*mmse-sic"),
        ("pattern.normalize=false", "rate studies"),
        ("radio.backend=pluto link.csi=perfect", "only the emulator"),
        ("array.tx_antennas=256 waveform.symbols=1000", "the limit is"),
    ],
)
def test_an_impossible_link_is_refused(overrides, message):
    with pytest.raises(InputError, match=message):
        run_warnings(load_scenario("paper-3x5", overrides.split()))


def test_a_channel_file_that_shifts_the_snr_is_warned_of(tmp_path):
    np.save(tmp_path / "g.npy", np.full((1, 2, 1, 1), 0.1))
    overrides = {"channel.model": "file", "channel.path": tmp_path / "g.npy"}
    (warning,) = run_warnings(load_scenario("pluto-1x2", overrides))
    assert "-20.0 dB" in str(warning)
