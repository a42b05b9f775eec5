"""How much more SNR the real receiver needs than the perfect-CSI symbol model.

The waveform link runs with estimated CSI and the preset's impairments, at the SNR where the mean
BER is near 1e-2. The symbol model then runs on the very same channel draws, and the loss is how
far its SNR can fall before its BER is as high. Pairing the draws removes the scatter of fading,
which would otherwise hide a decibel.

    python benchmarks/waveform_loss.py [channel draws]
"""

import sys
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from baseband import Scenario, load_scenario
from baseband.link.loop import Exchange, Link
from baseband.modulation.qam import constellation
from baseband.precoding.transmitter import feasible_plan
from baseband.scenario.backends import open_backend
from baseband.scenario.parts import policy_of
from baseband.scenario.schema import layout_of
from baseband.waveform.demodulator import demodulate_sounding
from baseband.waveform.estimation import polynomial_estimate
from hw import Emulator

TARGET_BER = 1e-2


@dataclass
class Loss:
    snr_db: float
    ber: float
    frames_lost: int
    loss_db: float


def model_ber(scenario: Scenario, channels: np.ndarray, snr_db: float, vectors: int = 500) -> float:
    """The mean BER of ``y = G F M s + w`` on ``[draws, users, rx, tx]``, with perfect CSI."""
    rng = np.random.default_rng(0)
    policy = policy_of(scenario)
    scaled = channels * 10 ** (snr_db / 20)
    plan = feasible_plan(scaled[:, None], policy)
    weights = plan.carrier_weights[:, 0]
    width, users = policy.bits_per_symbol[0], len(policy.bits_per_symbol)
    labels = rng.integers(2**width, size=(len(channels), users, vectors), dtype=np.uint8)
    superposed = weights @ constellation(width)[labels]
    errors = 0
    for user in range(users):
        through = scaled[:, user] @ plan.beams[:, 0]
        noise = rng.normal(size=(*through.shape[:2], vectors, 2)) @ [0.5**0.5, 0.5**0.5 * 1j]
        received = through @ superposed + noise
        found = policy.detector(received, through, weights, 1.0, policy.bits_per_symbol, [user])
        errors += int(np.bitwise_count(found.labels[:, 0] ^ labels[:, user]).sum())
    return errors / (labels.size * width)


def model_snr_db(scenario: Scenario, channels: np.ndarray, ber: float) -> float:
    """The SNR at which the symbol model has this BER."""
    return brentq(
        lambda snr_db: np.log((model_ber(scenario, channels, snr_db) + 1e-9) / ber),
        10,
        45,
        xtol=0.02,
    )


def measure_loss(preset: str, power: str, draws: int) -> Loss:
    keys = {"pattern.power": power, "waveform.sounding_interval": 1}
    scenario = load_scenario(preset, keys)
    array = scenario.array
    ideal = Emulator(array.tx_antennas, array.users, array.rx_antennas, seed=scenario.seed)
    channels = []
    for _ in range(draws):
        ideal.next_block()
        channels.append(ideal.true_channel([0.0])[0])
    snr_db = round(model_snr_db(scenario, np.array(channels), TARGET_BER) + 0.5, 1)
    scenario = load_scenario(scenario, {"channel.snr_db": snr_db})

    def take_phases(exchange: Exchange) -> None:
        """Each oscillator turns its user's channel. That is still Rayleigh, but moves the beams."""
        if not exchange.header.sounding:
            return
        true = backend.true_channel([0.0])[0]
        for user, arrival in enumerate(exchange.arrivals):
            if arrival.sync is not None:
                seen = demodulate_sounding(
                    arrival.burst.samples, arrival.sync, layout_of(scenario), polynomial_estimate
                )
                turn = np.vdot(true[user], seen.channel.mean(axis=0))
                channels[exchange.header.number][user] *= turn / abs(turn)

    with open_backend(scenario) as backend:
        link = Link(scenario, backend, take_phases)
        scores = [
            (score.errors, score.bits, score.status != "found")
            for _ in range(draws)
            for score in link.step()
        ]
    errors, bits, lost = np.sum(scores, axis=0)
    ber = errors / bits
    return Loss(snr_db, ber, lost, snr_db - model_snr_db(scenario, np.array(channels), ber))


def main() -> None:
    draws = int(sys.argv[1]) if len(sys.argv) > 1 else 500
    print(f"{draws} Rayleigh draws, emulated")
    print("preset     power        SNR dB  mean BER  frames lost  loss dB")
    for preset, power in (
        ("paper-3x5", "fixed-ratio"),
        ("pluto-2x3", "fixed-ratio"),
        ("pluto-2x3", "min-ber"),
    ):
        loss = measure_loss(preset, power, draws)
        print(
            f"{preset}  {power:11}  {loss.snr_db:6.1f}  {loss.ber:8.1e}  {loss.frames_lost:11}  "
            f"{loss.loss_db:7.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
