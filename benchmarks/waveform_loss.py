"""How much more SNR the real receiver needs than the perfect-CSI symbol model.

The waveform link runs with estimated CSI and the preset's impairments. The symbol model then runs
on the very same channels, on every subcarrier, and the loss is how far its SNR can fall before its
BER is as high. Pairing the channels removes the scatter of fading, which would hide a decibel.
A frame that was lost counts at a BER of one half.

    python benchmarks/waveform_loss.py [channel draws]
"""

import sys
from dataclasses import dataclass

import numpy as np

from baseband import Scenario, load_scenario
from baseband.link.bench import Bench
from baseband.link.loop import Link
from baseband.modulation.qam import constellation
from baseband.precoding.transmitter import feasible_plan
from baseband.scenario.parts import policy_of
from baseband.scenario.schema import layout_of

ONE_USER = {"array": {"tx_antennas": 1, "rx_antennas": 1, "beams": 1, "users": 1}}
FIXED = {"pattern.power": "fixed-ratio", "pattern.order": "listed"}
CHANNELS = {
    "AWGN": {"channel.model": "awgn"},
    "flat": {"channel.model": "rayleigh"},
    "300 ns": {"channel.model": "multipath", "channel.delay_spread_s": 300e-9},
    "1 µs": {"channel.model": "multipath", "channel.delay_spread_s": 1e-6},
}
# The scenario, its keys, and each channel with its SNR.
CASES = [
    ("one user", {}, [("AWGN", -3), ("AWGN", 3), ("flat", 5), ("1 µs", 10)]),
    ("one user", {"link.modulation": "256qam"}, [("flat", 30), ("1 µs", 40)]),
    *(
        (
            "paper-3x5",
            {"link.detector": name},
            [("flat", 10), ("flat", snr), ("300 ns", snr), ("1 µs", snr)],
        )
        for name, snr in (("sic", 28), ("mmse-sic", 24), ("ml", 20))
    ),
    ("pluto-2x3", FIXED, [("flat", 10), ("flat", 30), ("300 ns", 30), ("1 µs", 30), ("1 µs", 40)]),
    ("pluto-2x3", {}, [("flat", 21)]),
]
_STEP_DB = 1.0


@dataclass
class Loss:
    ber: float
    lost: float
    loss_db: float


def model_ber(scenario: Scenario, channels: list[np.ndarray], snr_db: float, vectors: int) -> float:
    """The mean BER of ``y = G F M s + w`` on ``[carriers, users, rx, tx]``, with perfect CSI."""
    rng, policy = np.random.default_rng(0), policy_of(scenario)
    width = policy.bits_per_symbol[0]
    users = len(policy.bits_per_symbol)
    errors = bits = 0
    for channel in channels:
        scaled = channel * 10 ** (snr_db / 20)
        plan = feasible_plan(scaled[None], policy)
        weights = plan.carrier_weights[0]
        labels = rng.integers(2**width, size=(len(channel), users, vectors), dtype=np.uint8)
        superposed = weights @ constellation(width)[labels]
        for stream, user in enumerate(plan.owners[0]):
            through = scaled[:, user] @ plan.beams[0]
            noise = rng.normal(size=(*through.shape[:2], vectors, 2)) @ [0.5**0.5, 0.5**0.5 * 1j]
            received = through @ superposed + noise
            found = policy.detector(received, through, weights, 1.0, [width] * users, [stream])
            errors += int(np.bitwise_count(found.labels[:, 0] ^ labels[:, stream]).sum())
        bits += labels.size * width
    return errors / bits


def measure_loss(source: str | dict, keys: dict, draws: int) -> Loss:
    scenario = load_scenario(source, keys | {"waveform.sounding_interval": 1})
    layout, snr_db = layout_of(scenario), scenario.channel.snr_db
    frequencies_hz = layout.carriers * scenario.radio.sample_rate_hz / layout.fft_size
    channels, scores = [], []
    with Bench.of(scenario).open(scenario) as backend:
        link = Link(scenario, backend)
        for _ in range(draws):
            scores += [(s.errors, s.bits, s.status != "found") for s in link.step()]
            # Each receiver's oscillator and timing rotate its channel, and with it its beam.
            true = backend.true_channel(frequencies_hz)
            match = (link.channels * true.conj()).sum(axis=(2, 3))
            slope = np.angle((match[1:] * match[:-1].conj())[np.diff(layout.carriers) == 1].sum(0))
            ramp = np.exp(1j * np.outer(layout.carriers, slope))
            rotation = ramp * np.exp(1j * np.angle((match * ramp.conj()).sum(axis=0)))
            channels.append(true * rotation[..., None, None])
    errors, bits, lost = np.sum(scores, axis=0)
    lost /= len(scores)
    ber = errors / bits * (1 - lost) + lost / 2
    vectors = layout.symbols // (1 if scenario.array.users == 1 else 4)

    def excess(loss_db: float) -> float:
        return np.log(model_ber(scenario, channels, snr_db - loss_db, vectors) / ber)

    # The logarithm of the BER is nearly straight over one step.
    losses, excesses = [0.0, _STEP_DB], [excess(0.0), excess(_STEP_DB)]
    while excesses[-1] < 0 and losses[-1] < 10:
        losses.append(losses[-1] + _STEP_DB)
        excesses.append(excess(losses[-1]))
    return Loss(ber, lost, losses[-1] - _STEP_DB * excesses[-1] / (excesses[-1] - excesses[-2]))


def main() -> None:
    draws = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    print(f"{draws} draws, emulated")
    print("scenario   power        detector  QAM     channel  SNR dB  mean BER   lost  loss dB")
    for name, keys, conditions in CASES:
        source = ONE_USER if name == "one user" else name
        made = load_scenario(source, keys)
        for channel, snr_db in conditions:
            loss = measure_loss(
                source, keys | CHANNELS[channel] | {"channel.snr_db": snr_db}, draws
            )
            print(
                f"{name:9}  {made.pattern.power:11}  {made.link.detector:8}  "
                f"{made.link.modulation:6}  {channel:7}  {snr_db:6}  {loss.ber:8.1e}  "
                f"{loss.lost:5.1%}  {loss.loss_db:7.1f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
