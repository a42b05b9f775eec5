"""Plug-ins for the tests. The first six do just what a built-in part does."""

import numpy as np

import baseband as bb
import hw


def zf(channels):
    return 7 * bb.zf_beams(channels)


def quarter(effective, pattern):
    return 3 * np.sqrt(bb.fixed_ratio_power(pattern)) + np.zeros((len(effective), 1, 1))


def sic(*arguments, soft=False):
    return bb.detect(*arguments, "sic", soft=soft)


def ls(estimate, subcarriers, variance):
    return estimate


def rayleigh(rng, users, rx, tx):
    parts = rng.standard_normal((users, rx, tx, 2), dtype=np.float32)
    return parts.view(np.complex64)[..., 0] * np.float32(0.5**0.5)


def emulator(scenario):
    array = scenario.array
    return hw.Emulator(
        array.tx_antennas, array.users, array.rx_antennas, channel=scenario.channel,
        impairments=scenario.impairments, radio=scenario.radio, seed=scenario.seed,
        reference_power=10 ** (-scenario.waveform.backoff_db / 10) * 128 / 104,
    )  # fmt: skip


def pluto(scenario):
    return hw.Pluto(scenario.radio, scenario.array.tx_antennas)
