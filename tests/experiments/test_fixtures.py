"""The stored formats: the recordings in captures/, and docs/formats.md read literally."""

import hashlib
import json
from pathlib import Path

import numpy as np
import pytest

from baseband.experiments.decode.recording import decode_capture
from baseband.experiments.export import export_waveform

CAPTURES = Path(__file__).parents[2] / "captures"
EXPECTED = json.loads((CAPTURES / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_the_recordings_of_format_1_give_their_counts(name):
    result = decode_capture(CAPTURES / name)
    assert result.backend["emulated"]
    for user, expected in zip(result.users, EXPECTED[name], strict=True):
        errors = pytest.approx(expected["errors"], abs=2 + 0.02 * expected["errors"])
        assert user.model_dump(include=set(expected)) == expected | {"errors": errors}


def test_the_metadata_alone_tells_what_was_sent(tmp_path):
    export_waveform("pluto-2x3", tmp_path, frames=2)
    meta = json.loads((tmp_path / "tx.sigmf-meta").read_text())
    keys, description = meta["global"], meta["captures"][0]["pdma:description"]
    size, prefix, symbols, beams = (
        keys["pdma:layout"][key] for key in ("fft_size", "cyclic_prefix", "symbols", "beams")
    )
    edge = 13 * size // 32
    occupied = np.r_[-edge:0, 1 : edge + 1]
    carriers = occupied[np.arange(2 * edge) % 13 != 6]
    samples = np.fromfile(tmp_path / "tx.sigmf-data", "<c8").reshape(-1, keys["core:num_channels"])
    last_payload = samples[-(symbols + 1) * (size + prefix) : -(size + prefix)]
    windows = last_payload.reshape(symbols, size + prefix, -1)[:, prefix:, :beams]
    sent = np.fft.fft(windows, axis=1, norm="ortho")[:, carriers]

    streams = []
    for stream in range(len(description["owners"])):
        label = f"lsa-pdma payload {keys['pdma:payload']['seed']} 1 {stream}"
        digest = hashlib.shake_128(label.encode()).digest(symbols * len(carriers) // 4)
        signs = 1.0 - 2 * np.unpackbits(np.frombuffer(digest, np.uint8))
        streams.append(signs.reshape(symbols, -1, 2) @ [1, 1j] / 2**0.5)
    (weights,) = np.array(description["weights"]) @ [1, 1j]
    level = 10 ** (-keys["pdma:scenario"]["waveform"]["backoff_db"] / 20) * (size / 2 / edge) ** 0.5
    expected = level * np.einsum("c,bs,sdc->dcb", description["scale"], weights, streams)
    np.testing.assert_allclose(sent, expected, atol=1e-5)


def test_another_detector_on_a_min_ber_design_is_warned_of():
    result = decode_capture(CAPTURES / "run-2x3", overrides={"link.detector": "sic"})
    assert any("designed these frames for ml" in warning for warning in result.warnings)
