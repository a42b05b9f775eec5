"""The ADRV9009: its profile, its calibrations, and chips that answer only once they are up."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hw.errors import RadioError, SettingError
from hw.radios import jesd204
from hw.radios.boards import SHARED_CLOCK
from hw.radios.connection import LOST_LINK, Action, ChipDownError
from hw.radios.profile import Rates, read_profile_rates
from hw.radios.state import (
    PROFILE_RATES_KHZ,
    START_CARRIER,
    TX_ARMING,
    TX_FIFO,
    Requirement,
    SameAs,
    Value,
)
from hw.radios.station import Station

_SYNC_STEPS = 12
# The clock chip's register that chooses between continuous SYSREF and pulses on request.
_SYSREF_MODE_REGISTER = 0x5A


class Adrv9009Station(Station):
    """An ADRV9009 takes its rates from a profile, and has one LO for each chip."""

    def _los(self) -> list[str]:
        return [f"{phy}/out_altvoltage0_frequency" for phy in self.board.phys]

    def _controls(self) -> list[str]:
        keys = ["profile_config", "calibrate", *self._calibration_switches()]
        own = [f"{phy}/{key}" for phy in self.board.phys for key in keys]
        return [*super()._controls(), *own]

    def _is_up(self) -> bool:
        try:
            self.read(self._los()[0])
        except ChipDownError:
            return False
        return True

    def link_fault(self) -> str | None:
        with self.link_errors():
            if self._is_up():
                return None
            if self.role.joined and not jesd204.stage_of(self).error:
                return None  # The boards of an array wait for each other after a boot.
            return jesd204.link_down(self)

    def _requirements_present(self) -> list[Requirement]:
        """Chips that are down have no state to compare. They get it anew as they come up."""
        present = super()._requirements_present()
        if self._is_up():
            return present
        of_chips = tuple(self.board.phys)
        return [
            each
            for each in present
            if not each.attribute.startswith(of_chips) and not isinstance(each.value, SameAs)
        ]

    def _check_chips(self) -> Rates:
        if self.role.joined:
            self._check_joinable()
        # A ZU11EG has its FIFO switched on. On other boards a bypassed one limits nothing.
        if not self.board.clocks and self.read_if_possible(TX_FIFO) == 0:
            self.tx_fifo_samples = None
        if self.role.device.profile is not None:
            return read_profile_rates(self.role.device.profile, self.role.key)
        if self._is_up():
            return self._rates()
        phy = self.board.top_phy
        return Rates(*(1e3 * float(self.read(f"{phy}/{name}")) for name in PROFILE_RATES_KHZ))

    def _check_joinable(self) -> None:
        needed = [f"{clock}/sleep_request" for clock in self.role.clocks]
        needed += [f"{phy}/{START_CARRIER}" for phy in self.board.phys]
        missing = [name for name in [*needed, TX_FIFO] if not self.has(name)]
        if not jesd204.has_state_machine(self):
            missing.append("JESD204 state machine")
        if not self._can_disarm(TX_ARMING):
            missing.append("DAC that waits for a start pulse")
        if missing:
            raise RadioError(
                f"{self.label} has no {missing[0]}, which an array of boards needs; list the board "
                f"that controls {SHARED_CLOCK} first in radio.transmitters, and boot each from a "
                "recent image with its multi-SOM device tree (see docs/bench.md)"
            )

    def _rates(self) -> Rates:
        return Rates(*(float(self.read(name)) for name in self._rate_attributes()))

    def _rate_attributes(self) -> list[str]:
        return [f"{self.board.channel(each, 0)}_sampling_frequency" for each in ("out", "in")]

    def prepare(self) -> None:
        super().prepare()
        with self.link_errors():
            is_up = self._is_up()
            # Only a restart synchronises several boards, or brings up a link that is down.
            self.restarts = (self.role.joined or not is_up) and jesd204.has_state_machine(self)
            if is_up and (self.restarts or self.role.device.profile):
                self._remember_what_a_restart_resets()
            self._load_profile()
            if self.restarts:
                for start_carrier in (f"{phy}/{START_CARRIER}" for phy in self.board.phys):
                    self.change(start_carrier, round(self.radio.carrier_hz))

    def _remember_what_a_restart_resets(self) -> None:
        """In the reverse of the order in which the driver lets them be put back."""
        for phy, lo in zip(self.board.phys, self._los(), strict=True):
            receivers = [f"{phy}/in_voltage{port}" for port in (0, 1)]
            names = [lo, f"{phy}/ensm_mode"]
            names += [f"{phy}/in_voltage{number}_powerdown" for number in (2, 3, 0, 1)]
            names += self.matching(rf"{phy}/\w+_tracking_en")
            if self.holds(f"{receivers[0]}_gain_control_mode", "manual"):
                names += [f"{receiver}_hardwaregain" for receiver in receivers]
            names += [f"{receiver}_gain_control_mode" for receiver in receivers]
            for name in names:
                if (value := self.read_if_possible(name)) is not None:
                    self.remember(name, value)

    def _load_profile(self) -> None:
        path = self.role.device.profile
        if path is None:
            return
        text = Path(path).read_text()
        try:
            with self.patience(jesd204.START_SECONDS):
                # The top chip restarts them all, so it comes last.
                for phy in sorted(self.board.phys, key=lambda phy: phy == self.board.top_phy):
                    self.send(f"{phy}/profile_config", text)
        except LOST_LINK:
            raise
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise RadioError(jesd204.link_down(self)) from None
            raise SettingError(
                f"{self.label} refused {self.role.key}.profile ({path}); use one made for its "
                "device clock"
            ) from None
        finally:
            # A profile restarts the chips with their transmitters on.
            self.silence()

    def _tune(self) -> Rates:
        self._set_required_state()
        rates = self._rates()
        if rates != self.rates:
            raise RadioError(
                f"{self.label} runs at TX {rates.tx_hz / 1e6:g} and RX {rates.rx_hz / 1e6:g} MS/s, "
                "though its profile has other rates; use one that its FPGA design supports"
            )
        self.confirmed.update(zip(self._rate_attributes(), rates, strict=True))
        carrier_hz = round(self.radio.carrier_hz)
        if self.restarts:
            for lo in self._los():
                self.confirm(lo, carrier_hz)
        else:
            for lo in self._los():
                self.change(lo, carrier_hz)
            self._calibrate()
        return rates

    def _calibrate(self) -> None:
        """After tuning. No board tells for which carrier it was last calibrated."""
        with self.patience(jesd204.START_SECONDS):
            for phy in self.board.phys:
                switches = [f"{phy}/{key}" for key in self._calibration_switches()]
                for switch in switches:
                    self.change(switch, 1)
                self.send(f"{phy}/calibrate", "1")
                for switch in switches:
                    self.undo(switch)
            if len(self.board.phys) > 1 and not jesd204.has_state_machine(self):
                self._synchronise_by_steps()

    def _calibration_switches(self) -> list[str]:
        """``calibrate`` runs only the calibrations that are switched on."""
        kinds = ["rx_qec"] if self.role.rx_ports else []
        if self.role.transmits:
            kinds += ["tx_qec", "tx_lol"]
        return [f"calibrate_{kind}_en" for kind in kinds]

    def _synchronise_by_steps(self) -> None:
        """The way of drivers from before the state machine. All chips take each step in turn."""
        clock = self.sdr.ctx.find_device(self.board.sysref_clock)
        if clock is not None:
            clock.reg_write(_SYSREF_MODE_REGISTER, 0)
        for step in range(_SYNC_STEPS):
            for phy in self.board.phys:
                try:
                    self.send(f"{phy}/multichip_sync", str(step))
                except LOST_LINK:
                    raise
                except OSError:  # Analog Devices' own programs also go on after a refused step.
                    continue

    def undo_actions(self) -> list[Action]:
        actions = super().undo_actions()
        # This comes first, because synchronising the chips also switches their radios on.
        return [self._tune_back, *actions] if actions else []

    def _tune_back(self) -> None:
        """Put back the carrier, and with it the calibrations for that carrier."""
        moved = [lo for lo in self._los() if self.differs_from_original(lo)]
        for lo in moved:
            self.undo(lo)
        if moved:
            self._calibrate()

    def _switch_off(self, name: str, value: Value) -> None:
        # A chip that is down is in reset, and sends nothing.
        with suppress(ChipDownError):
            self.send(name, str(value))
            if not self._shows_old_gain(name):
                self.confirm(name, value)

    def _shows_old_gain(self, name: str) -> bool:
        """While a TX path is off, a new gain is stored, but the last one in force reads back."""
        if not name.endswith("hardwaregain"):
            return False
        phy = name.partition("/")[0]
        if (
            self.holds(name.replace("hardwaregain", "powerdown"), 0)
            and self.holds(f"{phy}/ensm_mode", "radio_on")
            and not self.read_if_possible(f"{phy}/radio_pinctrl_en")
        ):
            return False
        self.confirmed.pop(name, None)
        return True

    def read(self, name: str) -> Value:
        with self._chip_errors(name):
            value = super().read(name)
        # The driver gives an RX gain of 0.5 dB as -0.5, and the chip has no negative ones.
        is_rx_gain = "/in_" in name and name.endswith("hardwaregain")
        return abs(float(value)) if is_rx_gain else value

    def send(self, name: str, text: str) -> None:
        with self._chip_errors(name):
            super().send(name, text)

    @contextmanager
    def _chip_errors(self, name: str) -> Iterator[None]:
        """A chip answers EBUSY until its link is up. That is not another program's doing."""
        try:
            yield
        except OSError as error:
            device, _, key = name.partition("/")
            if error.errno != errno.EBUSY or device not in self.board.phys or "jesd204" in key:
                raise
            self.ready = False
            raise ChipDownError(jesd204.link_down(self)) from None
