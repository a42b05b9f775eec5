"""The ADRV9009: its profile, its calibrations, and chips that are busy until they are up."""

import errno
from contextlib import suppress
from pathlib import Path

from hw.errors import RadioError, SettingError
from hw.radios import jesd204
from hw.radios.boards import BYTES_PER_SAMPLE, DMA_BYTES_PER_S, SHARED_CLOCK
from hw.radios.connection import Action, ChipDownError, RefusedError, RetryError
from hw.radios.profile import Rates, read_profile_rates
from hw.radios.state import START_CARRIER, START_RATES_KHZ, TX_ARMING, TX_FIFO, Need, Value
from hw.radios.station import Station

_SYNC_STEPS = 12
# The clock chip's register that chooses between continuous SYSREF and pulses on request.
_SYSREF_MODE_REGISTER = 0x5A


class Adrv9009Station(Station):
    """An ADRV9009 takes its rates from a profile, and has one LO for each chip."""

    def _los(self) -> list[str]:
        return self._of_each_chip("out_altvoltage0_frequency")

    def _of_each_chip(self, *keys: str) -> list[str]:
        return [f"{phy}/{key}" for phy in self.board.phys for key in keys]

    def _controls(self) -> list[str]:
        keys = ["profile_config", "calibrate", *self._calibration_switches()]
        return super()._controls() + self._of_each_chip(*keys)

    def _is_up(self) -> bool:
        try:
            self.read(self._los()[0])
        except ChipDownError:
            return False
        return True

    def _readable_needs(self) -> list[Need]:
        if self._is_up():
            return self.needs
        if not self.role.joined or jesd204.state_of(self).error:
            raise RadioError(jesd204.link_down(self))
        # After a boot, the chips of an array wait for a run to start them, and have no state yet.
        chips = tuple(self.board.phys)
        return [
            need for need in self.needs if not (need.same_as or need.attribute).startswith(chips)
        ]

    def _check_chips(self) -> Rates:
        if self.role.joined:
            self._check_joinable()
        for arming in (need.attribute for need in self.needs if need.value == "disarm"):
            if self.read_if_possible(arming) == "arm" and not self._can_disarm(arming):
                raise RadioError(
                    f"{self.label} waits for a start pulse ({arming} is arm), and its FPGA design "
                    "cannot be disarmed; restart the board"
                )
        # A run switches a ZU11EG's FIFO on. On other boards, a bypassed FIFO limits nothing.
        is_bypassed = not self.board.clocks and self.read_if_possible(TX_FIFO) == 0
        self._tx_fifo_samples = None if is_bypassed else self.board.tx_fifo_samples
        if self.role.device.profile is not None:
            rates = read_profile_rates(self.role.device.profile, self.role.key)
        elif self._is_up():
            rates = self._read_rates()
        else:
            phy = self.board.top_phy
            rates = Rates(*(1e3 * float(self.read(f"{phy}/{key}")) for key in START_RATES_KHZ))
        self._check_rx_dma(rates.rx_hz)
        return rates

    def _check_joinable(self) -> None:
        needed = [f"{clock}/sleep_request" for clock in self.role.clocks]
        needed += [*self._of_each_chip(START_CARRIER), TX_FIFO]
        missing = [name for name in needed if not self.has(name)]
        if not jesd204.has_state_machine(self):
            missing.append("JESD204 state machine")
        if not self._can_disarm(TX_ARMING):
            missing.append("DAC that waits for a start pulse")
        if missing:
            raise RadioError(
                f"{self.label} has no {missing[0]}, which an array of boards needs; list the board "
                f"that controls {SHARED_CLOCK} first in radio.transmitters, and boot each board "
                "from a recent image with its multi-SOM device tree (see docs/bench.md)"
            )

    def _check_rx_dma(self, rate_hz: float) -> None:
        ports, most = len(self.role.rx_ports), int(DMA_BYTES_PER_S / BYTES_PER_SAMPLE / rate_hz)
        if ports > most:
            raise SettingError(
                f"radio.users listens on {ports} ports of {self.label}, but at {rate_hz / 1e6:g} "
                f"MS/s its DMA carries only {most}; use fewer ports on this board, or give "
                f"{self.role.key}.profile a profile with an RX rate of 122.88 MS/s"
            )

    def _can_disarm(self, arming: str) -> bool:
        return "disarm" in str(self.read_if_possible(f"{arming}_available"))

    def _disarm(self) -> None:
        if self.read_if_possible(TX_ARMING) == "arm" and self._can_disarm(TX_ARMING):
            self.write(TX_ARMING, "disarm")

    def _read_rates(self) -> Rates:
        names = [f"{self.board.channel(each, 0)}_sampling_frequency" for each in ("out", "in")]
        rates = Rates(*(float(self.read(name)) for name in names))
        self.confirmed.update(zip(names, rates, strict=True))
        return rates

    def prepare(self) -> None:
        super().prepare()
        is_up, profile = self._is_up(), self.role.device.profile
        # Only a restart synchronises several boards, or brings up a link that is down.
        self.restarts = (self.role.joined or not is_up) and jesd204.has_state_machine(self)
        if is_up and (self.restarts or profile):
            self._remember_what_a_restart_resets()
        if profile is not None:
            self._load_profile(profile)
        if self.restarts:
            for name in self._of_each_chip(START_CARRIER):
                self.change(name, round(self.radio.carrier_hz))

    def _remember_what_a_restart_resets(self) -> None:
        """The order matters: the driver lets these be restored only from the last to the first."""
        for phy, lo in zip(self.board.phys, self._los(), strict=True):
            receivers = [f"{phy}/in_voltage{port}" for port in (0, 1)]
            names = [lo, f"{phy}/ensm_mode"]
            names += [f"{phy}/in_voltage{number}_powerdown" for number in (2, 3, 0, 1)]
            names += self.matching(rf"{phy}/\w+_tracking_en")
            if self.holds(f"{receivers[0]}_gain_control_mode", "manual"):
                names += [f"{receiver}_hardwaregain" for receiver in receivers]
            names += [f"{receiver}_gain_control_mode" for receiver in receivers]
            for name in filter(self.has, names):
                with suppress(RefusedError):
                    self.remember(name)

    def _load_profile(self, path: str) -> None:
        try:
            with self.longer_timeout(jesd204.START_SECONDS):
                # The top chip restarts all chips, so it comes last.
                for phy in sorted(self.board.phys, key=lambda phy: phy == self.board.top_phy):
                    self.send(f"{phy}/profile_config", Path(path).read_text())
        except RefusedError as error:
            if error.errno != errno.EINVAL:
                raise RadioError(jesd204.link_down(self)) from None
            raise SettingError(
                f"{self.label} refused {self.role.key}.profile ({path}); use a profile that was "
                "made for its device clock"
            ) from None
        finally:
            self.silence()  # A profile restarts the chips with their transmitters on.

    def _tune(self) -> None:
        self._meet_needs()
        if (rates := self._read_rates()) != self.rates:
            raise RadioError(
                f"{self.label} runs at TX {rates.tx_hz / 1e6:g} and RX {rates.rx_hz / 1e6:g} MS/s, "
                "but its profile has other rates; use a profile that its FPGA design supports"
            )
        # A restart has already tuned and calibrated the chips.
        apply = self.confirm if self.restarts else self.change
        for lo in self._los():
            apply(lo, round(self.radio.carrier_hz))
        if not self.restarts:
            self._calibrate()

    def _calibrate(self) -> None:
        """Always run after tuning, because no attribute shows a chip's calibrated carrier."""
        with self.longer_timeout(jesd204.START_SECONDS):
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
        kinds = {"in": ["rx_qec"], "out": ["tx_qec", "tx_lol"]}
        return [f"calibrate_{kind}_en" for each in self.role.directions for kind in kinds[each]]

    def _synchronise_by_steps(self) -> None:
        """For drivers that have no state machine. All chips take each step in turn."""
        if self.board.sysref_clock in self._devices:
            with self.link_errors():
                self._devices[self.board.sysref_clock].reg_write(_SYSREF_MODE_REGISTER, 0)
        for step in range(_SYNC_STEPS):
            for name in self._of_each_chip("multichip_sync"):
                with suppress(RefusedError):  # pyadi-iio also goes on after a refused step.
                    self.send(name, str(step))

    def _undo_steps(self) -> list[Action]:
        steps = super()._undo_steps()
        # Tuning comes first, because synchronising the chips also switches their radios on.
        return [self._tune_back, *steps] if steps else []

    def _tune_back(self) -> None:
        moved = [self.undo(lo) for lo in self._los()]
        if any(moved):
            self._calibrate()

    def _switch_off(self, name: str, value: Value) -> None:
        with suppress(ChipDownError):  # A chip that is down is in reset, and sends nothing.
            self.send(name, str(value))
            # While a TX path is off, the chip stores a new gain but reads back the old one.
            if name.endswith("hardwaregain") and not self._tx_path_is_on(name):
                self.confirmed.pop(name, None)
            else:
                self.confirm(name, value)

    def _tx_path_is_on(self, gain: str) -> bool:
        phy = gain.partition("/")[0]
        return (
            self.holds(gain.replace("hardwaregain", "powerdown"), 0)
            and self.holds(f"{phy}/ensm_mode", "radio_on")
            and not self.read_if_possible(f"{phy}/radio_pinctrl_en")
        )

    def read(self, name: str) -> Value:
        value = super().read(name)
        # The driver gives an RX gain of 0.5 dB as -0.5. The chip has no negative RX gains.
        is_rx_gain = "/in_" in name and name.endswith("hardwaregain")
        return abs(float(value)) if is_rx_gain else value

    def _refusal(self, name: str, error: OSError) -> RetryError:
        """A chip answers EBUSY until its link is up. No other program is the cause of that."""
        device, _, key = name.partition("/")
        if error.errno != errno.EBUSY or device not in self.board.phys or "jesd204" in key:
            return super()._refusal(name, error)
        self.ready = False
        return ChipDownError(jesd204.link_down(self))
