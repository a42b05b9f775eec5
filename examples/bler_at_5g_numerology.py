"""BLER against SNR at 5G's numerology, on TDL-C at 30 km/h, with and without repeated pilots.

One frame a point only shows that it runs. This draws the curves, in a few minutes:

    python -m baseband.examples.bler_at_5g_numerology --frames 200 --snr 4:28:4 --plot bler.png
"""

import argparse

import baseband as bb

SYMBOLS, DATA_SUBCARRIERS = 56, 768  # four slots
SCENARIO = {
    "array": {"tx_antennas": 1, "rx_antennas": 1, "beams": 1, "users": 1},
    "radio": {"sample_rate_hz": 30.72e6},
    "waveform": {"fft_size": 1024, "cyclic_prefix": 72, "symbols": SYMBOLS, "sounding_interval": 1},
    "channel": {"model": "tdl-c", "delay_spread_s": 200e-9, "speed_kmh": 30},
    "link": {"modulation": "16qam", "code": "ldpc", "code_rate": 0.5},
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--frames", type=int, default=1, help="at each point")
    parser.add_argument("--snr", default="24", help="in dB, as start:stop:step")
    parser.add_argument("--plot", help="a file for the figure")
    options, _ = parser.parse_known_args()

    result = bb.ber_sweep(
        SCENARIO,
        options.snr,
        grid={"waveform.pilot_interval": [None, 8]},
        level="waveform",
        vectors=options.frames * SYMBOLS * DATA_SUBCARRIERS,
        workers=1,
    )
    for point in result.points:
        (user,) = point.users
        print(f"{point.settings}, {point.snr_db} dB, user 1: BER {user.ber:.1e}, BLER {user.bler}")
    if options.plot:
        bb.plot_result(result)["bler"].savefig(options.plot)
