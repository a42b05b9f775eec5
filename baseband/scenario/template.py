"""A scenario as commented TOML, for ``pdma init``."""

import json
from typing import Any

from baseband.scenario.schema import Scenario

_TABLE_NOTES = {
    "channel": "The emulator and the virtual lab use this; real radios ignore it.",
    "adaptive": "A scheme chooses users, beams, powers, modulations and code rates by itself.",
    "impairments": "Emulated faults. A list has a value for each user, and repeats if it is short.",
}

# What each key is for, in ASCII, which survives any editor's code page.
# A key that is not set is written as a comment, with its value in _EXAMPLES.
KEY_NOTES = {
    "format": "the version of this file's format",
    "seed": "fixes the payload, the channels and the noise",
    "array.tx_antennas": "for zf, at least beams * rx_antennas",
    "array.rx_antennas": "for each user",
    "array.beams": "N in the paper",
    "array.users": "K in the paper; for pdma, from N to 2^N - 1",
    "array.clusters": "each gets an equal part of the antennas, beams, users and power",
    "array.grouping": '"listed", or "gain": each user joins the cluster that reaches it best',
    "pattern.scheme": '"pdma", "pnoma" or "oma"',
    "pattern.matrix": "your own pattern in place of scheme: a row for each beam",
    "pattern.order": '"listed", "gain" (weakest first) or, with min-ber, "best"',
    "pattern.beamformer": '"zf", "rzf", "mrt", "eigen-zf", or your own as "lab.py:name"',
    "pattern.power": '"fixed-ratio", "shares", "sum-rate", "min-ber", or your own',
    "pattern.mu": "each user on a beam gets mu times the power of the one before",
    "pattern.shares": "shares: each user's part of the power, or a row for each beam",
    "pattern.min_rate": "sum-rate: R_min in bit/s/Hz",
    "pattern.epsilon": "sum-rate: a selected user's minimum share of the power",
    "pattern.streams": '"shared" (one symbol on all of a user\'s beams) or "independent"',
    "pattern.normalize": "false: the paper's literal reading, for rate studies only",
    "pattern.subbands": "min-ber: separate designs across the band",
    "link.modulation": '"bpsk", "qpsk", "16qam", "64qam", "256qam", or one for each user',
    "link.detector": '"sic", "mmse-sic", "ml", or your own',
    "link.estimator": '"polynomial" (smooths across the band), "ls", or your own',
    "link.csi": '"estimated", or "perfect" on the emulator',
    "link.csi_error_db": "an error in the transmitter's channel, relative to the channel",
    "link.code": '"none" or "ldpc"',
    "link.code_rate": "ldpc: 0.2 to 0.92, or a list with one for each user",
    "link.frames": "data frames in a run",
    "link.feedback_delay_s": "from the end of a sounding to its first data frame",
    "channel.model": '"awgn", "rayleigh", "rician", "cell", "multipath", "tdl-a" to "tdl-e", '
    '"cdl-a" to "cdl-e", "file", or your own',
    "channel.snr_db": "radiated power over the noise at one antenna",
    "channel.block": "symbol vectors for each channel draw, at symbol level",
    "channel.path": 'a .npy, .npz or .mat file; also set model = "file", or delete that line',
    "channel.delay_spread_s": "multipath, tdl and cdl: rms",
    "channel.doppler_hz": "the largest Doppler shift",
    "channel.speed_kmh": "the users' speed, in place of doppler_hz",
    "channel.cross_gain_db": "the gain from a cluster to the users of other clusters",
    "channel.user_gain_db": "each user's mean gain, on top of any model",
    "channel.k_factor_db": "rician: line-of-sight power over scattered power",
    "channel.user_angle_deg": "rician and cdl: from the array's broadside",
    "channel.layout": 'file: what further axes are: "taps", "frequency", "real-imag", ...',
    "channel.frequency_hz": "file: each bin's frequency, or the lowest and the highest",
    "channel.variable": "file: the array to take, if there are several",
    "channel.axes": 'file: the order of its axes, if not "snapshot", "user", "rx", "tx"',
    "channel.normalize": "file: scale it to unit mean power over the band in use",
    "waveform.fft_size": "a power of two, from 64 to 2048",
    "waveform.cyclic_prefix": "in samples",
    "waveform.symbols": "OFDM symbols of payload in a frame",
    "waveform.sounding_interval": "data frames after each sounding",
    "waveform.backoff_db": "how far the total power is below one DAC's full scale",
    "waveform.pilot_interval": "repeat the beams' pilots after this many payload symbols",
    "impairments.clock_ppm": "the crystal's error, in the carrier and the sample clock",
    "impairments.cfo_hz": "a carrier offset on top of the crystal's",
    "impairments.delay_samples": "where the frame starts in a burst; random if not set",
    "impairments.phase_noise_hz": "the oscillator's linewidth",
    "impairments.dc_offset": "as a share of full scale",
    "impairments.iq_gain_db": "gain imbalance, Q over I",
    "impairments.iq_phase_deg": "phase imbalance between I and Q",
    "impairments.adc_bits": "2 to 16",
    "impairments.adc_backoff_db": "the signal's level below the ADC's full scale",
    "impairments.tx_gain_error_db": "standard deviation between TX ports",
    "impairments.tx_phase_error_deg": "standard deviation between TX ports",
    "impairments.tx_delay_error_samples": "standard deviation between TX ports",
    "impairments.stale_bursts": "bursts that still hold the previous frame",
    "adaptive.scheme": '"off", "pattern", "tdma", "sdma", "noma", "mimo-noma", "rsma", "hrs", '
    '"pdma", or your own',
    "adaptive.goal": '"fair" (proportional), "sum" or "max-min" (the worst user)',
    "adaptive.weights": "sum: each user's weight in the sum",
    "adaptive.target_bler": "the share of codewords that may fail",
    "adaptive.min_rate_bps": "a minimum mean goodput, or a list with one for each user",
    "radio.backend": '"emulator", "pluto", "adrv9009", or your own',
    "radio.carrier_hz": 'or "2.4 GHz"; transmit only where you may',
    "radio.sample_rate_hz": "of the waveform",
    "radio.tx_gain_db": "start low",
    "radio.rx_gain_db": "found automatically if not set",
    "radio.timeout_s": "how long to wait for a radio's answer",
    "radio.retries": "attempts to reconnect",
    "radio.tx_fifo_samples": "ADRV9009: the size of the TX FIFO, for each port",
    "radio.transmitters": "the devices that form the array, in the order of their ports",
    "radio.users": "each user's device and RX ports; []: an emulated receiver each",
    "radio.devices": 'give each its uri, such as "ip:192.168.2.1"',
}

_EXAMPLES = {
    "pattern.matrix": [[1, 1, 0], [1, 0, 1]],
    "pattern.shares": [0.7, 0.2, 0.1],
    "link.csi_error_db": -20,
    "channel.path": "channel.npy",
    "channel.user_gain_db": [-10, 0],
    "channel.user_angle_deg": [-30, 20],
    "channel.speed_kmh": 3,
    "waveform.pilot_interval": 8,
    "channel.layout": "taps",
    "channel.frequency_hz": [-8.75e6, 8.75e6],
    "channel.variable": "H",
    "channel.axes": ["snapshot", "frequency", "user", "tx"],
    "impairments.delay_samples": 100.5,
    "radio.rx_gain_db": 30,
    "adaptive.weights": [1, 2],
    "radio.tx_fifo_samples": 131072,
}


def scenario_text(scenario: Scenario) -> str:
    """Every key of ``scenario`` with a note, as TOML that loads back to the same scenario."""
    lines = ["# An lsa-pdma scenario. Run it with: pdma run FILE"]
    for name, table in scenario.model_dump(mode="json").items():
        if not isinstance(table, dict):
            lines.append(_line(name, table))
            continue
        lines += ["", f"[{name}]"]
        if name in _TABLE_NOTES:
            lines.append(f"# {_TABLE_NOTES[name]}")
        devices = table.pop("devices", None)
        for key, value in table.items():
            single = name == "impairments" and isinstance(value, list) and len(value) == 1
            lines.append(_line(f"{name}.{key}", value[0] if single else value))
        if devices is not None:
            lines += ["", "[radio.devices]", f"# {KEY_NOTES['radio.devices']}"]
            lines += [f"{_key(device)} = {_toml(value)}" for device, value in devices.items()]
    return "\n".join(lines) + "\n"


def _line(key: str, value: Any) -> str:
    name = key.rpartition(".")[2]
    text = f"# {name} = {_toml(_EXAMPLES[key])}" if value is None else f"{name} = {_toml(value)}"
    if len(text) > 40:
        return f"# {KEY_NOTES[key]}\n{text}"
    return f"{text:<31} # {KEY_NOTES[key]}"


def _key(name: str) -> str:
    return name if name.isascii() and name.isalnum() else _toml(name)


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        pairs = (f"{key} = {_toml(item)}" for key, item in value.items() if item is not None)
        return "{ " + ", ".join(pairs) + " }"
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "[\n" + "".join(f"    {_toml(item)},\n" for item in value) + "]"
    if isinstance(value, float) and float(f"{value:g}") == value:
        return f"{value:g}".replace("e+0", "e")
    return json.dumps(value, ensure_ascii=False)
