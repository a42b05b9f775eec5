"""What differs between the AD936x of a Pluto and the ADRV9009: tuning."""

import errno

from hw.errors import RadioError, SettingError
from hw.radios.boards import (
    ADRV9009,
    PLUTO,
    PLUTO_RX_BANDWIDTH_HZ,
    PLUTO_TX_BANDWIDTH_HZ,
    STOCK_PLUTO_BANDWIDTH_HZ,
    STOCK_PLUTO_CARRIER_HZ,
    Range,
)
from hw.radios.connection import Action
from hw.radios.profile import Rates, read_profile_rates
from hw.radios.roles import Role
from hw.radios.state import Value
from hw.radios.station import Station

_PLUTO_RATE = f"{PLUTO.phy}/in_voltage0_sampling_frequency"
_PROFILE_SECONDS = 60


def station_for(role: Role) -> Station:
    """A device of the scenario, not yet connected."""
    return PlutoStation(role) if role.board.family is PLUTO else Adrv9009Station(role)


class PlutoStation(Station):
    """A Pluto runs at the waveform's own rate, and has an LO for each direction."""

    def _tune(self) -> Rates:
        self._set_required_state()
        self.remember(f"{PLUTO.phy}/in_out_voltage_filter_fir_en")
        self.change(_PLUTO_RATE, round(self.radio.sample_rate_hz))
        rate_hz = int(self.confirmed[_PLUTO_RATE])
        for core, direction, filter_hz in (
            (PLUTO.rx_core, "in", PLUTO_RX_BANDWIDTH_HZ),
            (PLUTO.tx_core, "out", PLUTO_TX_BANDWIDTH_HZ),
        ):
            # The FPGA has its own filters, which another program may have left dividing by 8.
            core_rate = f"{core}/{direction}_voltage0_sampling_frequency"
            if not self.holds(core_rate, rate_hz):
                self.change(core_rate, rate_hz)
            # A stock chip takes any bandwidth without an error, but keeps 20 MHz at most.
            wanted_hz = round(filter_hz.nearest(rate_hz))
            clamp_hz = min(wanted_hz, STOCK_PLUTO_BANDWIDTH_HZ)
            self.change(f"{PLUTO.phy}/{direction}_voltage0_rf_bandwidth", wanted_hz, clamp_hz)
        try:
            self._tune_lo(f"{PLUTO.phy}/out_altvoltage0_frequency")
            if self.role.transmits:
                self._tune_lo(f"{PLUTO.phy}/out_altvoltage1_frequency")
        except SettingError:
            low, high, _ = STOCK_PLUTO_CARRIER_HZ
            raise SettingError(
                f"{self.label} refused radio.carrier_hz = {self.radio.carrier_hz / 1e6:g} MHz; a "
                f"stock Pluto tunes from {low / 1e6:g} to {high / 1e6:g} MHz, so choose from those"
            ) from None
        return Rates(rate_hz, rate_hz)

    def _send(self, name: str, text: str) -> None:
        if name == _PLUTO_RATE:
            # pyadi-iio also loads a filter for the rate, and switches it on.
            self.sdr.sample_rate = int(text)
        else:
            super()._send(name, text)

    def _rx_gain_range(self) -> Range:
        text = str(self.read(f"{PLUTO.phy}/in_voltage0_hardwaregain_available"))
        low, step, high = map(float, text.strip("[] \n").split())
        return Range(low, high, step)


class Adrv9009Station(Station):
    """An ADRV9009 takes its rates from a profile, and has one LO for each chip."""

    def _tune(self) -> Rates:
        wanted = self._load_profile()
        self._set_required_state()
        names = [f"{ADRV9009.phy}/{each}_voltage0_sampling_frequency" for each in ("out", "in")]
        rates = Rates(*(float(self.read(name)) for name in names))
        if wanted not in (None, rates):
            raise RadioError(
                f"{self.label} runs at TX {rates.tx_hz / 1e6:g} and RX {rates.rx_hz / 1e6:g} MS/s "
                "after loading a profile with other rates; use one that its FPGA design supports"
            )
        self.confirmed.update(zip(names, rates, strict=True))
        for phy in self.board.phys:
            self._tune_lo(f"{phy}/out_altvoltage0_frequency")
        self._synchronise()
        return rates

    def read(self, name: str) -> Value:
        value = super().read(name)
        # The driver gives an RX gain of 0.5 dB as -0.5, and the chip has no negative ones.
        is_rx_gain = "/in_" in name and name.endswith("hardwaregain")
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
