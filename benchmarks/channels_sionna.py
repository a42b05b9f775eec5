"""The TDL and CDL channels beside Sionna's: delays, powers and correlations.

Both sides draw one user with 2 RX and 5 TX antennas, at 300 ns and 100 Hz of Doppler. For CDL the
user is at 0° and at 30°, and moves in a random horizontal direction. Correlations are magnitudes.
Sionna gives a TDL's line of sight one phase for all antennas, so those antennas are not compared.
Needs the extra `benchmark`. Exits with 1 if the two differ by more than chance allows.

    python benchmarks/channels_sionna.py [--drops 4000]
"""

import argparse
import sys

import numpy as np
import torch
from sionna.phy import config
from sionna.phy.channel.tr38901 import CDL, TDL, AntennaArray

from hw import ChannelSettings, RadioSettings
from hw.channels.settings import channel_model

RX, TX = 2, 5
SPREAD_S, DOPPLER_HZ, STEP_S, STEPS = 300e-9, 100.0, 2e-3, 4
RADIO = RadioSettings()
SPEED_M_S = DOPPLER_HZ * 299_792_458 / RADIO.carrier_hz
BATCH = 250
COLUMNS = ("0.3 MHz", "0.6 MHz", "1.2 MHz", "1 TX", "2 TX", "4 TX", "1 RX", "2 ms", "4 ms", "6 ms")
ANTENNA_COLUMNS = slice(3, 7)


def ours(name: str, angle_deg: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The taps ``[drops, times, rx, tx, paths]``, and their delays in seconds."""
    settings = ChannelSettings(
        model=name, delay_spread_s=SPREAD_S, doppler_hz=DOPPLER_HZ, user_angle_deg=[angle_deg]
    )
    drop = channel_model(settings, (1, RX, TX), RADIO).drop(rng, BATCH)
    return drop.taps(STEP_S * np.arange(STEPS))[:, :, 0], drop.delays / RADIO.sample_rate_hz


def sionnas(name: str, angle_deg: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The same from Sionna."""
    profile = name[-1].upper(), SPREAD_S, RADIO.carrier_hz
    if name.startswith("tdl"):
        model = TDL(*profile, min_speed=SPEED_M_S, num_rx_ant=RX, num_tx_ant=TX)
    else:
        user, base = (AntennaArray(1, n, "single", "V", "omni", RADIO.carrier_hz) for n in (RX, TX))
        heading = rng.uniform(0, 2 * np.pi, BATCH)
        velocity = SPEED_M_S * np.stack([np.cos(heading), np.sin(heading), 0 * heading], axis=1)
        turned = torch.tensor([-np.deg2rad(angle_deg), 0, 0], dtype=torch.float32)
        velocity = torch.tensor(velocity, dtype=torch.float32)
        model = CDL(*profile, user, base, bs_orientation=turned, ut_velocity=velocity)
    taps, delays = model(BATCH, STEPS, 1 / STEP_S)
    return np.moveaxis(taps.numpy()[:, 0, :, 0], -1, 1), delays.numpy()[0, 0, 0]


def figures(source, name: str, angle_deg: float, drops: int) -> tuple[np.ndarray, ...]:
    """The correlations of ``COLUMNS``, and the distinct delays with the power at each."""
    rng = np.random.default_rng(1)
    batches = [source(name, angle_deg, rng) for _ in range(drops // BATCH)]
    taps, delays_s = np.concatenate([taps for taps, _ in batches]), batches[0][1]
    h = taps @ np.exp(-2j * np.pi * np.outer(delays_s, [0, 0.3e6, 0.6e6, 1.2e6]))
    pairs = [(h[..., 0], h[..., n]) for n in (1, 2, 3)]
    pairs += [(h[:, :, :, 0], h[:, :, :, n]) for n in (1, 2, 4)]
    pairs += [(h[:, :, 0], h[:, :, 1])]
    pairs += [(h[:, 0], h[:, n]) for n in (1, 2, 3)]
    correlations = np.array([abs(np.mean(a * b.conj())) for a, b in pairs]) / np.mean(abs(h) ** 2)
    # Sionna joins a line of sight with the path that has its delay.
    distinct_s, path = np.unique(delays_s, return_inverse=True)
    joined = taps @ np.equal.outer(path, np.arange(len(distinct_s)))
    return correlations, distinct_s, np.mean(abs(joined) ** 2, axis=(0, 1, 2, 3))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--drops", type=int, default=4000)
    drops = parser.parse_args().drops
    torch.set_num_threads(1)
    config.seed = 1
    cases = [(f"{kind}-{letter}", 0.0) for kind in ("tdl", "cdl") for letter in "abcde"]
    cases += [("cdl-c", 30.0), ("cdl-d", 30.0)]
    print(f"{'ours, Sionna':12}", *(f"{each:>10}" for each in COLUMNS), " delay, ns  power, dB")
    worst = np.zeros(3)
    for name, angle_deg in cases:
        own, other = (figures(source, name, angle_deg, drops) for source in (ours, sionnas))
        gaps = abs(own[0] - other[0])
        if name in ("tdl-d", "tdl-e"):
            gaps[ANTENNA_COLUMNS] = 0
        delay_ns = abs(own[1] - other[1]).max() * 1e9
        power_db = abs(10 * np.log10(own[2] / other[2])).max()
        cells = (f"{a:5.2f} {b:4.2f}" for a, b in zip(own[0], other[0], strict=True))
        print(f"{name} at {angle_deg:2.0f}°", *cells, f"{delay_ns:10.3f} {power_db:10.2f}")
        worst = np.maximum(worst, [gaps.max(), delay_ns, power_db])
    print("largest gaps: {:.3f} in correlation, {:.3f} ns, {:.2f} dB".format(*worst))
    # Three deviations of a difference between two means, and four of a path's power in dB.
    sys.exit(int((worst > [3 / np.sqrt(drops), 0.01, 25 / np.sqrt(drops)]).any()))


if __name__ == "__main__":
    main()
