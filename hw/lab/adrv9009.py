"""The driver of one ADRV9009."""

import errno
from collections.abc import Callable

from hw.lab.chips import BOOT_TX_GAIN_DB, Chip, Port, RxSource, bist_mode, decibels
from hw.lab.tree import IioAttr, choice, derived, number, refusal, switch, trigger, whole, within
from hw.radios.boards import Range
from hw.radios.profile import Rates, profile_rates

# The RX rates that a profile may have with each TX rate.
_PROFILE_RATES_HZ = {
    122.88e6: (122.88e6,),
    245.76e6: (122.88e6, 245.76e6),
    491.52e6: (122.88e6, 245.76e6),
}
_LO, _OBSERVERS = "OUTPUT altvoltage0", ("INPUT voltage2", "INPUT voltage3")
_BOOT_LO_HZ = 2400e6
_LAST_SYNC_STEP = 11
# The initial calibrations, and how far from their frequency they still hold.
_CALIBRATIONS = ("rx_qec", "tx_qec", "tx_lol")
_CALIBRATION_REACH_HZ = 100e6
# The kernel's own errno, which Python has no name for.
_ENOTSUPP = 524


class Adrv9009Chip(Chip):
    """Its rates change only with a profile, and only when it is initialised.

    Attributes:
        is_up: Whether it is initialised. A board's JESD204 state machine replaces this.
        restart: What loading a profile starts. The state machine replaces this too.
    """

    is_up: Callable[[], bool]
    restart: Callable[[], None] | None

    def _add_attributes(self) -> None:
        self.is_up, self.restart = lambda: True, self.initialise
        self._profile = Rates(245.76e6, 245.76e6 if "zu11eg" in self.board.name else 122.88e6)
        self.tx_rate, self.rx_rate = (IioAttr(rate_hz, show=whole) for rate_hz in self._profile)
        self.tx_lo = self.rx_lo = number(_BOOT_LO_HZ, self.board.family.carrier_hz, self._relock)
        self._next_lo = number(_BOOT_LO_HZ, self.board.family.carrier_hz)
        self._calibrated_hz = dict.fromkeys(_CALIBRATIONS, _BOOT_LO_HZ)
        self._hopping = switch(0)
        self.labels[_LO] = "TRX_LO"
        self.add(_LO, frequency=self.tx_lo, frequency_hopping_mode_enable=self._hopping)
        # The receivers (inputs 0 and 1) and the observation receivers (2 and 3) share their ADCs.
        self.ports = [
            Port(self, index, switch(0, self._apply_gains), self._rx_powerdown(0, (2, 3)))
            for index in (0, 1)
        ]
        for observer in _OBSERVERS:
            self.add(observer, powerdown=self._rx_powerdown(1, (0, 1)))
        self._applied_gains_db = dict.fromkeys(self.ports, BOOT_TX_GAIN_DB)
        for port in self.ports:
            self._add_port_attributes(port)
        self._mode = choice("radio_on radio_off", self._apply_gains)
        self._mode.show = lambda mode: mode if self.is_up() else "radio_off"
        self.add("", ensm_mode=self._mode, radio_pinctrl_en=switch(0, self._apply_gains))
        self.add("", profile_config=IioAttr("", self._load_profile))
        self.add("", multichip_sync=IioAttr(0, self._sync_step, whole))
        self.add("", calibrate=trigger(self._calibrate), calibrate_rx_phase_correction_en=switch(0))
        self.add("", **{f"calibrate_{name}_en": switch(0) for name in _CALIBRATIONS})
        self.add("DEBUG", bist_framer_a_prbs=bist_mode(1), bist_serializer_a_prbs=bist_mode(1))
        self.add("DEBUG", bist_framer_a_loopback=bist_mode(1), bist_tone=bist_mode(3))
        for_next_start = {
            "adi,trx-pll-lo-frequency_hz": self._next_lo,
            "adi,tx-profile-tx-input-rate_khz": derived(lambda: whole(self._profile.tx_hz / 1e3)),
            "adi,rx-profile-rx-output-rate_khz": derived(lambda: whole(self._profile.rx_hz / 1e3)),
        }
        self.add("DEBUG", **for_next_start)

    def _add_port_attributes(self, port: Port) -> None:
        # The driver negates the fraction of any gain whose whole part is 0.
        port.rx_gain.show = lambda gain_db: decibels(-gain_db if 0 < gain_db < 1 else gain_db)
        port.tx_gain.show = lambda _: decibels(self._applied_gains_db[port])
        port.tx_gain.written = self._set_tx_gain
        self.add(port.rx, rf_bandwidth=derived(lambda: whole(self.rx_rate.value / 1.2288)))
        self.add(port.tx, rf_bandwidth=derived(lambda: whole(self.tx_rate.value / 1.2288)))
        self.add(port.rx, powerdown=port.rx_off, gain_control_pin_mode_en=switch(0))
        self.add(port.tx, powerdown=port.tx_off, atten_control_pin_mode_en=switch(0))
        self.add(port.rx, hd2_tracking_en=switch(0))
        self.add(port.tx, quadrature_tracking_en=switch(1), lo_leakage_tracking_en=switch(0))
        self.add(port.tx, pa_protection_en=switch(0))

    def initialise(self) -> None:
        """Come up as the device tree says: powered, at the boot gain, and with no tracking."""
        self.tx_rate.value, self.rx_rate.value = self._profile
        self.tx_lo.value = self._next_lo.value
        self._calibrated_hz = dict.fromkeys(_CALIBRATIONS, self.tx_lo.value)
        self._mode.value = "radio_on"
        for observer in _OBSERVERS:
            self.attrs[observer]["powerdown"].value = 1
        for port in self.ports:
            port.tx_gain.value = self._applied_gains_db[port] = BOOT_TX_GAIN_DB
            port.tx_off.value = port.rx_off.value = 0
            for place in (port.tx, port.rx):
                self.attrs[place]["quadrature_tracking_en"].value = 0
        self._relock()

    def check_access(self, place: str, name: str, *, writing: bool) -> None:
        # A kernel synchronises its chips either by the state machine, or step by step.
        lacking = "jesd204_fsm" if "no-fsm" in self.firmware else "multichip_sync"
        if name.startswith(lacking) and (writing or name != "multichip_sync"):
            raise refusal(_ENOTSUPP)
        of_channel = place.startswith(("INPUT", "OUTPUT"))
        commands_chip = writing and name.startswith(("ensm_mode", "calibrate"))
        if (of_channel or commands_chip) and not self.is_up():
            raise refusal(errno.EBUSY)
        if name == "jesd204_fsm_resume" and not writing:
            raise refusal(errno.EACCES)
        is_unpowered = any(port.rx == place and port.rx_off.value for port in self.ports)
        if name == "hardwaregain" and is_unpowered and not writing:
            raise refusal(errno.EPROTO)

    def radiates(self, port: Port) -> bool:
        return self._is_on() and not port.tx_off.value

    def sends_test_signal(self) -> bool:
        return bool(self.value("DEBUG", "bist_tone"))

    def rx_source(self, port: Port) -> RxSource:
        if any(self.value("DEBUG", f"bist_{at}_a_prbs") for at in ("framer", "serializer")):
            return "test pattern"
        if self.value("DEBUG", "bist_framer_a_loopback"):
            return "loopback"
        if port.rx_off.value or not self._is_on():
            return "nothing"
        return "noise" if self._hopping.value else "antenna"

    def uncorrected(self, port: Port) -> set[str]:
        errors = super().uncorrected(port)
        if not self.value(port.tx, "quadrature_tracking_en"):
            errors.add("tx_qec")
        for error, calibrated_hz in self._calibrated_hz.items():
            if abs(self.tx_lo.value - calibrated_hz) > _CALIBRATION_REACH_HZ:
                errors.add(error)
        return errors

    def _is_on(self) -> bool:
        by_pins = self.value("", "radio_pinctrl_en")
        return self.is_up() and self._mode.value == "radio_on" and not by_pins

    def _set_tx_gain(self) -> None:
        self._apply_gains()
        self.retune()

    def _apply_gains(self) -> None:
        """A TX gain takes effect, and so reads back, only once its path is on."""
        for port in filter(self.radiates, self.ports):
            self._applied_gains_db[port] = port.tx_gain.value

    def _rx_powerdown(self, value: int, others: tuple[int, int]) -> IioAttr:
        """An input's switch. It refuses to power up while any input in ``others`` has power."""

        def parse(text: str) -> float:
            off = within(Range(0, 1), text)
            if not off and not all(self.value(f"INPUT voltage{n}", "powerdown") for n in others):
                raise refusal()
            return off

        return IioAttr(value, parse, whole)

    def _relock(self) -> None:
        self._next_lo.value = self.tx_lo.value
        if "no-fsm" in self.firmware:
            self.synchronised = False
        self.retune()

    def _calibrate(self) -> None:
        """Run only the calibrations that are enabled."""
        for name in _CALIBRATIONS:
            if self.value("", f"calibrate_{name}_en"):
                self._calibrated_hz[name] = self.tx_lo.value
        self.retune()

    def _sync_step(self, text: str) -> float:
        step = within(Range(0, _LAST_SYNC_STEP), text)
        self.synchronised = step == _LAST_SYNC_STEP
        return step

    def _load_profile(self, text: str) -> str:
        rates = profile_rates(text)
        if rates is None or rates.rx_hz not in _PROFILE_RATES_HZ.get(rates.tx_hz, ()):
            raise refusal()
        self._profile = rates
        if self.restart:
            self.restart()
        return text.partition("\n")[0][:200]
