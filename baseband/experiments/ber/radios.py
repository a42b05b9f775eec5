"""Reaching an SNR on radios, where the only handle is the transmitter's gain."""

from typing import Any, cast

from baseband.errors import RunError
from baseband.experiments.ber.counts import PointCounts
from baseband.experiments.ber.waveform_level import WaveformLevel
from baseband.scenario.schema import Scenario
from hw.backend import Backend
from hw.radio_settings import TRANSMITTER
from hw.radios.checks import transmitter_board

# With several beams, the SNR scatters by a dB or two from one sounding to the next.
_PROBES = 4
# Probes are numbered far from the blocks that are counted, so that their frames differ.
_FIRST_PROBE = 2**40
# For a backend whose board is not known.
_LOWEST_GAIN_DB = -89.0


class GainStepper:
    """Finds the TX gain for each SNR by measuring. It never goes above ``radio.tx_gain_db``."""

    def __init__(self, scenario: Scenario, radios: Backend) -> None:
        self._radios = radios
        self._level = WaveformLevel(scenario, radios)
        self._highest_db = scenario.radio.tx_gain_db
        self._lowest_db = _LOWEST_GAIN_DB
        if TRANSMITTER in scenario.radio.devices:
            self._lowest_db = transmitter_board(scenario.radio).family.tx_gain_db.low
        self._probes = self._most_found = 0
        self._snr_over_gain_db: float | None = None

    def gain_for(self, snr_db: float) -> float:
        """The gain that brings the users' mean SNR nearest to ``snr_db``."""
        if self._snr_over_gain_db is None:
            self._snr_over_gain_db = self._probe(self._highest_db)
        if self._snr_over_gain_db is None:
            raise RunError(
                f"no frame found by any user at radio.tx_gain_db = {self._highest_db:g}, the top "
                "of the sweep; run `pdma doctor --transmit` before raising it"
            )
        # Near the top, distortion holds the measured SNR down, so it is measured again down here.
        nearer = self._probe(snr_db - self._snr_over_gain_db)
        if nearer is not None:
            self._snr_over_gain_db = nearer
        return self.set(snr_db - self._snr_over_gain_db)

    def set(self, gain_db: float) -> float:
        """Move to the nearest gain that is allowed, and return it."""
        allowed = min(max(gain_db, self._lowest_db), self._highest_db)
        reached = cast(Any, self._radios).set_tx_gain(allowed)
        return allowed if reached is None else float(reached)

    def _probe(self, gain_db: float) -> float | None:
        """The SNR less the gain, from a few frames, unless users who were found are now missing."""
        gain_db = self.set(gain_db)
        sums = PointCounts.empty(self._radios.users)
        for _ in range(_PROBES):
            self._probes += 1
            sums = sums.plus(self._level.count(_FIRST_PROBE + self._probes, 1))
        found = sum(user.frames_found > 0 for user in sums.users)
        if sums.snr_db is None or found < self._most_found:
            return None
        self._most_found = found
        return sums.snr_db - gain_db
