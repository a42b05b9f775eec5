"""Your own backend: a noisy cable.

pdma run pluto-1x2 --set radio.backend=baseband.examples.own_backend:Cable
"""

import numpy as np

import baseband as bb
import hw


class Cable(hw.Backend):
    def __init__(self, scenario):
        super().__init__(1, scenario.array.users, 1, scenario.radio.sample_rate_hz)
        self.rng = np.random.default_rng(scenario.seed)
        # At the DACs, 104 of 128 subcarriers share a power that lies backoff_db below full scale.
        noise_db = -scenario.waveform.backoff_db - scenario.channel.snr_db
        self.deviation = np.sqrt(10 ** (noise_db / 10) * 128 / 104 / 2)
        self.stop()

    def transmit(self, samples):  # repeat this until the next call
        self.waveform = np.asarray(samples)[0]

    def receive(self, count):  # a burst for each user, which may start anywhere
        signal = np.resize(np.roll(self.waveform, self.rng.integers(count)), count)
        noise = self.rng.normal(scale=self.deviation, size=(self.users, 1, count, 2)) @ [1, 1j]
        return [hw.Burst(signal + each) for each in noise]

    def stop(self):
        self.waveform = np.zeros(1)

    def describe(self):
        return {"name": "cable", "emulated": True}


if __name__ == "__main__":
    scenario = bb.load_scenario("pluto-1x2", {"radio.backend": Cable})
    for user in bb.run_link(scenario, frames=4).users:
        print(f"user {user.user}: BER {user.ber:.1e}")
