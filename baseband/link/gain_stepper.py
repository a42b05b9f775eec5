"""Reaching an SNR on radios, where the only control is the transmitter's gain."""

from collections.abc import Callable
from typing import NamedTuple

from baseband.errors import RunError
from baseband.scenario.schema import Scenario
from hw.backend import SetsTxGain
from hw.radios.roles import transmitter_board

# With several beams, the SNR scatters by a dB or two from one sounding to the next.
_PROBES = 4
# Probes are numbered far from the blocks that are counted, so that their frames differ.
_FIRST_PROBE = 2**40 + 1
# For a backend whose board is not known.
_LOWEST_GAIN_DB = -89.0


class Measurement(NamedTuple):
    """How many users answered in some blocks, and their mean SNR."""

    users: int
    snr_db: float | None


Measure = Callable[[range], Measurement]  # sends the blocks with these numbers


class GainStepper:
    """Finds the TX gain for each SNR by measuring. It never goes above ``radio.tx_gain_db``."""

    def __init__(self, scenario: Scenario, radios: SetsTxGain) -> None:
        self._radios = radios
        self._highest_db = scenario.radio.tx_gain_db
        self._lowest_db = _LOWEST_GAIN_DB
        if scenario.radio.transmitters[0] in scenario.radio.devices:
            self._lowest_db = transmitter_board(scenario.radio).family.tx_gain_db.low
        self._next_probe = _FIRST_PROBE
        self._most_users = 0
        self._snr_over_gain_db: float | None = None

    def gain_for(self, snr_db: float | None, measure: Measure) -> float:
        """The gain that brings the users' mean SNR to ``snr_db``; for ``None``, the highest."""
        if snr_db is None:
            return self._highest_db
        if self._snr_over_gain_db is None:
            self._snr_over_gain_db = self._probe(self._highest_db, measure)
        if self._snr_over_gain_db is None:
            raise RunError(
                f"no frame found by any user at radio.tx_gain_db = {self._highest_db:g}, the top "
                "of the sweep; run `pdma doctor --transmit` before raising it"
            )
        # Near the top, distortion holds the measured SNR down, so measure again near the target.
        nearer = self._probe(snr_db - self._snr_over_gain_db, measure)
        if nearer is not None:
            self._snr_over_gain_db = nearer
        return snr_db - self._snr_over_gain_db

    def set(self, gain_db: float) -> float:
        """Move to the nearest gain that is allowed, and return it."""
        allowed = min(max(gain_db, self._lowest_db), self._highest_db)
        reached = self._radios.set_tx_gain(allowed)
        return allowed if reached is None else float(reached)

    def _probe(self, gain_db: float, measure: Measure) -> float | None:
        """The SNR minus the gain, or ``None`` if users who were found before are now missing."""
        gain_db = self.set(gain_db)
        first = self._next_probe
        self._next_probe += _PROBES
        users, snr_db = measure(range(first, self._next_probe))
        if snr_db is None or users < self._most_users:
            return None
        self._most_users = users
        return snr_db - gain_db
