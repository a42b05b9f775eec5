"""Your own pattern and a modulation for each user, under two detectors on the same channels."""

import baseband as bb

scenario = bb.load_scenario(
    {
        "array": {"tx_antennas": 8, "rx_antennas": 2},
        "pattern": {"matrix": [[1, 0, 1, 1], [0, 1, 1, 0]], "mu": 0.1},
        "link": {"modulation": ["qpsk", "qpsk", "qpsk", "16qam"]},
        "channel": {"snr_db": 45},
    }
)

for detector in ("sic", "ml"):
    result = bb.run_link(bb.load_scenario(scenario, {"link.detector": detector}), frames=8)
    bers = "  ".join(f"user {user.user}: {user.ber:.1e}" for user in result.users)
    print(f"{detector:3}  {bers}")
