"""The ADRV9009's driver: its attributes, with the documented ranges and defaults."""

from collections.abc import Callable

from hw.lab.chips import BOOT_TX_GAIN_DB, Chip, Port, RxSource
from hw.lab.tree import IioAttr, Place, decibels, refusal, switch, whole, within
from hw.radios.boards import Board, Range
from hw.radios.profile import profile_rates

_PROFILE_RATES_HZ = [
    (122.88e6, 122.88e6), (245.76e6, 122.88e6), (245.76e6, 245.76e6),
    (491.52e6, 122.88e6), (491.52e6, 245.76e6),
]  # fmt: skip
_LAST_SYNC_STEP = 11


class Adrv9009Chip(Chip):
    """One ADRV9009. Its rates change only with a profile, which also restarts it."""

    def __init__(self, board: Board, name: str, retune: Callable[[], None]) -> None:
        super().__init__(board, name, retune)
        self.tx_lo = self.rx_lo = IioAttr(
            2400e6, within(board.family.carrier_hz), whole, self._relock
        )
        self.tx_rate = IioAttr(245.76e6, show=whole)
        self.rx_rate = IioAttr(122.88e6, show=whole)
        lo = self._add_lo(0, "TRX_LO", frequency=self.tx_lo)
        self._hopping = self._add_switch(lo, "frequency_hopping_mode_enable")
        # The receivers and the observation receivers share their ADCs.
        receivers: list[IioAttr] = []
        observers: list[IioAttr] = []
        for number in range(2):
            receivers.append(_powerdown(0, unless_on=observers))
            observers.append(_powerdown(1, unless_on=receivers))
            self._add_paths(receivers[-1])
            self.device.add(Place("INPUT", f"voltage{2 + number}"), powerdown=observers[-1])
        self.device.add(
            Place(),
            profile_config=IioAttr("", self._load_profile),
            multichip_sync=IioAttr(0, self._sync_step, whole),
        )
        self._state = self._add_choice(Place(), "ensm_mode", "radio_on radio_off")
        self._by_pins = self._add_switch(Place(), "radio_pinctrl_en")
        self._loopback = self._add_test_mode("bist_framer_a_loopback")
        self._patterns = [
            self._add_test_mode(f"bist_{at}_a_prbs") for at in ("framer", "serializer")
        ]
        self._tone = self._add_test_mode("bist_tone", 3)

    def radiates(self, port: Port) -> bool:
        return self._is_on() and not port.tx_off.value

    def sends_test_signal(self) -> bool:
        return bool(self._tone.value)

    def rx_source(self, port: Port) -> RxSource:
        if any(pattern.value for pattern in self._patterns):
            return "test pattern"
        if self._loopback.value:
            return "loopback"
        if port.rx_off.value or not self._is_on():
            return "nothing"
        return "noise" if self._hopping.value else "antenna"

    def _is_on(self) -> bool:
        return self._state.value == "radio_on" and not self._by_pins.value

    def _add_paths(self, rx_off: IioAttr) -> None:
        tx_off = switch(0)
        rx, tx = self._add_port(tx_off, rx_off, switch(1), switch(1))
        # The driver negates the fraction of any gain whose whole part is 0.
        self.ports[-1].rx_gain.show = lambda gain_db: decibels(
            -gain_db if 0 < gain_db < 1 else gain_db
        )
        self.device.add(rx, powerdown=rx_off, rf_bandwidth=self._bandwidth(self.rx_rate))
        self.device.add(tx, powerdown=tx_off, rf_bandwidth=self._bandwidth(self.tx_rate))
        for name in ("gain_control_pin_mode_en", "hd2_tracking_en"):
            self._add_switch(rx, name)
        for name in ("atten_control_pin_mode_en", "lo_leakage_tracking_en", "pa_protection_en"):
            self._add_switch(tx, name)
        self._add_switch(tx, "quadrature_tracking_en", 1)

    @staticmethod
    def _bandwidth(rate: IioAttr) -> IioAttr:
        return IioAttr(None, show=lambda _: whole(rate.value / 1.2288))

    def _relock(self) -> None:
        self.synchronised = False
        self.retune()

    def _sync_step(self, text: str) -> float:
        step = within(Range(0, _LAST_SYNC_STEP))(text)
        self.synchronised = step == _LAST_SYNC_STEP
        return step

    def _load_profile(self, text: str) -> str:
        rates = profile_rates(text)
        if rates is None or rates not in _PROFILE_RATES_HZ:
            raise refusal()
        self.tx_rate.value, self.rx_rate.value = rates
        for port in self.ports:
            port.tx_gain.value = BOOT_TX_GAIN_DB
            port.tx_off.value = 0
        self._relock()
        return text.partition("\n")[0][:200]


def _powerdown(value: int, unless_on: list[IioAttr]) -> IioAttr:
    """A path's switch, which refuses to power it while one of ``unless_on`` has power."""

    def parse(text: str) -> float:
        off = within(Range(0, 1))(text)
        if not off and not all(other.value for other in unless_on):
            raise refusal()
        return off

    return IioAttr(value, parse, whole)
