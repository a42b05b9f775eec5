"""What differs between the AD936x of a Pluto and the ADRV9009: tuning."""

import errno

from hw.errors import RadioError, SettingError
from hw.radios.attributes import Attribute, Value
from hw.radios.boards import (
    PLUTO,
    PLUTO_RX_BANDWIDTH_HZ,
    PLUTO_TX_BANDWIDTH_HZ,
    STOCK_PLUTO_BANDWIDTH_HZ,
    STOCK_PLUTO_CARRIER_HZ,
    Range,
)
from hw.radios.connection import Action, Setting
from hw.radios.profile import Rates, read_profile_rates
from hw.radios.roles import Role
from hw.radios.station import CHIP_SUFFIXES, Station

_RATE_TOLERANCE_HZ = 5
_PROFILE_SECONDS = 60


def station_for(role: Role) -> Station:
    """A device of the scenario, not yet connected."""
    return PlutoStation(role) if role.board.family is PLUTO else Adrv9009Station(role)


class PlutoStation(Station):
    """A Pluto runs at the waveform's own rate, and has an LO for each direction."""

    def _tune(self) -> Rates:
        self._set_required_state()
        # pyadi-iio loads a filter with each rate, and switches it on.
        self.remember(Attribute(self.family.phy, "out", False, "voltage_filter_fir_en"))
        self.change("sample_rate", round(self.radio.sample_rate_hz), _RATE_TOLERANCE_HZ)
        rate_hz = int(self.confirmed["sample_rate"])
        for core, output in ((self.family.rx_core, False), (self.family.tx_core, True)):
            # The FPGA has its own filters, which another program may have left dividing by 8.
            core_rate = Attribute(core, "voltage0", output, "sampling_frequency")
            if abs(float(self.read(core_rate)) - rate_hz) > _RATE_TOLERANCE_HZ:
                self.change(core_rate, rate_hz, _RATE_TOLERANCE_HZ)
        rx_hz = self._set_bandwidth("rx_rf_bandwidth", PLUTO_RX_BANDWIDTH_HZ.nearest(rate_hz))
        tx_hz = self._set_bandwidth("tx_rf_bandwidth", PLUTO_TX_BANDWIDTH_HZ.nearest(rate_hz))
        self._note_bandwidths(tx_hz, rx_hz)
        try:
            self._tune_lo("rx_lo")
            if self.role.transmits:
                self._tune_lo("tx_lo")
        except SettingError:
            low, high, _ = STOCK_PLUTO_CARRIER_HZ
            raise SettingError(
                f"{self.label} refused radio.carrier_hz = {self.radio.carrier_hz / 1e6:g} MHz; a "
                f"stock Pluto tunes from {low / 1e6:g} to {high / 1e6:g} MHz, so choose from those"
            ) from None
        return Rates(rate_hz, rate_hz)

    def _set_bandwidth(self, setting: str, wanted_hz: float) -> float:
        """A stock chip takes any bandwidth without an error, but keeps 20 MHz at most."""
        self.remember(setting)
        self.write(setting, round(wanted_hz), clamp=min(round(wanted_hz), STOCK_PLUTO_BANDWIDTH_HZ))
        return float(self.confirmed[setting])

    def _rx_gain_range(self) -> Range:
        available = Attribute(self.family.phy, "voltage0", False, "hardwaregain_available")
        text = str(self.read(available))
        low, step, high = map(float, text.strip("[] \n").split())
        return Range(low, high, step)


class Adrv9009Station(Station):
    """An ADRV9009 takes its rates from a profile, and has one LO for each chip."""

    def _tune(self) -> Rates:
        wanted = self._load_profile()
        self._set_required_state()
        rates = Rates(float(self.read("tx_sample_rate")), float(self.read("rx_sample_rate")))
        if wanted not in (None, rates):
            raise RadioError(
                f"{self.label} runs at TX {rates.tx_hz / 1e6:g} and RX {rates.rx_hz / 1e6:g} MS/s "
                "after loading a profile with other rates; use one that its FPGA design supports"
            )
        self.confirmed.update(tx_sample_rate=rates.tx_hz, rx_sample_rate=rates.rx_hz)
        for suffix in CHIP_SUFFIXES[: len(self.board.phys)]:
            self._tune_lo("trx_lo" + suffix)
        self._synchronise()
        tx_hz = float(self.read(Attribute(self.family.phy, "voltage0", True, "rf_bandwidth")))
        rx_hz = float(self.read(Attribute(self.family.phy, "voltage0", False, "rf_bandwidth")))
        self._note_bandwidths(tx_hz, rx_hz)
        return rates

    def read(self, setting: Setting) -> Value:
        value = super().read(setting)
        # The driver gives an RX gain of 0.5 dB as -0.5, and the chip has no negative ones.
        is_rx_gain = isinstance(setting, str) and setting.startswith("rx_hardwaregain")
        return abs(float(value)) if is_rx_gain else value

    def undo_actions(self) -> list[Action]:
        actions = super().undo_actions()
        return [*actions, self._synchronise] if actions else []

    def _synchronise(self) -> None:
        if len(self.board.phys) > 1:
            self.sdr.mcs_chips()

    def _load_profile(self) -> Rates | None:
        path = self.role.device.profile
        if path is None:
            return None
        rates = read_profile_rates(path, self.role.key)
        self.extend_timeout(_PROFILE_SECONDS)
        try:
            self.sdr.profile = path
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
            raise SettingError(
                f"{self.label} refused {self.role.key}.profile ({path}); use one made for its "
                "device clock"
            ) from None
        finally:
            # A profile restarts the chips with their transmitters on.
            self.silence()
        self.extend_timeout(0)
        return rates
