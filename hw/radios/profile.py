"""ADRV9009 profiles: the text files that fix a chip's sample rates, and what those rates allow."""

import math
import re
from pathlib import Path
from typing import NamedTuple

from hw.errors import SettingError

_LARGEST_PROFILE_BYTES = 1 << 16


class Rates(NamedTuple):
    """The sample rates of a board's converters, as the host sees them."""

    tx_hz: float
    rx_hz: float


def profile_rates(text: str) -> Rates | None:
    """The rates that a profile sets, or ``None`` if the text is not a whole profile."""
    tx = re.search(r"<txInputRate_kHz=([1-9]\d{0,8})>", text)
    rx = re.search(r"<rxOutputRate_kHz=([1-9]\d{0,8})>", text)
    if not (tx and rx and text.lstrip().startswith("<profile") and "</profile>" in text):
        return None
    return Rates(int(tx[1]) * 1e3, int(rx[1]) * 1e3)


def read_profile_rates(path: str, key: str) -> Rates:
    """The rates of the profile in a file. ``key`` is the device's table in the scenario."""
    try:
        with Path(path).open("rb") as file:
            content = file.read(_LARGEST_PROFILE_BYTES + 1)
    except OSError as error:
        raise SettingError(f"{key}.profile: {path}: {error.strerror}; check the path") from None
    plain = content.isascii() and len(content) <= _LARGEST_PROFILE_BYTES
    rates = profile_rates(content.decode()) if plain else None
    if rates is None:
        raise SettingError(
            f"{key}.profile: {path} is not a whole ADRV9009 profile; give the filter wizard's "
            "plain ASCII file, which runs from <profile to </profile> and holds txInputRate_kHz "
            "and rxOutputRate_kHz"
        )
    return rates


def rate_factors(rates: Rates, sample_rate_hz: float, key: str) -> tuple[int, int]:
    """How many of a board's TX and RX samples make one sample of the waveform."""
    factors = [rate / sample_rate_hz for rate in rates]
    if any(abs(factor / max(round(factor), 1) - 1) > 1e-5 for factor in factors):
        divisor_hz = math.gcd(round(rates.tx_hz), round(rates.rx_hz))
        nearest_hz = divisor_hz / max(round(divisor_hz / sample_rate_hz), 1)
        raise SettingError(
            f"radio.sample_rate_hz is {sample_rate_hz / 1e6:g} MS/s, which does not divide the "
            f"rates of {key} (TX {rates.tx_hz / 1e6:g}, RX {rates.rx_hz / 1e6:g} MS/s); use "
            f"{nearest_hz / 1e6:.9g} MS/s, or load another profile"
        )
    return round(factors[0]), round(factors[1])
