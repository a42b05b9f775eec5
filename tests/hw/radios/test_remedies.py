"""Each refusal of the radio checks names a remedy. With that remedy, the boards open."""

import math
import re

import pytest

from baseband.scenario.loading import load_scenario
from hw import Adrv9009, Pluto, RadioSettings, SettingError
from hw.radios.boards import BOARDS
from hw.radios.checks import check_bench
from hw.radios.profile import Rates, rate_factors
from tests.hw.benches import (
    backend_for,
    bench,
    lab_for,
    looped,
    settings,
    tone,
    with_device,
    write_profile,
)

pytestmark = pytest.mark.usefixtures("libiio")

ONE_PORT, TWO_PORTS = {"device": "rx"}, {"device": "rx", "ports": [1, 2]}


def refusal(radio, tx_ports=1):
    with pytest.raises(SettingError) as refused, bench(radio, tx_ports):
        pass
    return str(refused.value)


def works(radio, tx_ports=1):
    with bench(radio, tx_ports) as (lab, backend):
        backend.transmit(tone(0.1, tx_ports))
        return not lab.is_silent()


@pytest.mark.parametrize(
    ("radio", "remedy", "mended"),
    [
        (load_scenario("paper-3x5").radio, "such as pluto-2x3", load_scenario("pluto-2x3").radio),
        (settings(tx_fifo_samples=4096), "remove it", looped()),
        (with_device(settings(), "rx", profile="a.txt"), "remove it", looped()),
        (settings(users=[]), "add a [[radio.users]] table", settings(users=[ONE_PORT])),
        (
            settings(users=[TWO_PORTS]),
            "change one of them",
            settings("pluto", "pluto-2t2r", [TWO_PORTS]),
        ),
        (
            settings("pluto-2t2r", users=[ONE_PORT, TWO_PORTS]),
            "give each user array.rx_antennas ports",
            settings("pluto-2t2r", users=[TWO_PORTS, TWO_PORTS]),
        ),
    ],
)
def test_a_table_that_is_mended_as_advised_works(radio, remedy, mended):
    assert remedy in refusal(radio)
    assert works(mended)


@pytest.mark.parametrize(
    ("boards", "key", "value"),
    [
        (("pluto",), "carrier_hz", 6.1e9),
        (("pluto-2t2r", "adrv9009"), "carrier_hz", 60e6),
        (("pluto", "pluto-2t2r"), "sample_rate_hz", 62e6),
        (("pluto",), "tx_gain_db", -90),
        (("adrv9009",), "tx_gain_db", -42),
        (("pluto",), "rx_gain_db", 80),
        (("adrv9009",), "rx_gain_db", 31),
    ],
)
def test_both_ends_of_an_advised_range_work(boards, key, value):
    make = looped if len(boards) == 1 else settings
    message = refusal(make(*boards, **{key: value}))
    low, high, unit = re.search(r"choose from (\S+) to (\S+) (\S+)$", message).groups()
    for end in (low, high):
        assert works(make(*boards, **{key: f"{end} {unit}"}))


@pytest.mark.parametrize(
    ("tx_ports", "larger"),
    [(4, ["zu11eg", "zu11eg-fmcomms8", "fmcomms8"]), (16, ["zu11eg", "zu11eg-fmcomms8"])],
)
def test_only_boards_with_enough_ports_are_advised(tx_ports, larger):
    radio = looped("adrv9009")
    remedy = refusal(radio, tx_ports).partition("; ")[2]
    assert works(radio, int(re.match(r"set array\.tx_antennas = (\d+)", remedy)[1]))
    assert re.findall(r"(?:pluto|adrv|zu11|fmcomms)[\w-]*", remedy) == larger
    for board in larger:
        names = [f"tx{number}" for number in range(math.ceil(tx_ports / BOARDS[board].ports))]
        devices = {name: {"board": board} for name in [*names, "rx"]}
        mended = RadioSettings(transmitters=names, devices=devices, users=[ONE_PORT])
        check_bench(mended, tx_ports)


@pytest.mark.parametrize("with_profile", [False, True])
def test_the_advised_sample_rate_divides_the_boards_rates(with_profile, tmp_path):
    profile = write_profile(tmp_path, 491520, 122880) if with_profile else None

    def at(rate):
        return with_device(looped("adrv9009", sample_rate_hz=rate), "tx", profile=profile)

    assert works(at(re.search(r"use (\S+ MS/s)", refusal(at(17e6)))[1]))


def test_the_advised_sample_rate_divides_rates_that_do_not_divide_each_other():
    rates = Rates(184.32e6, 122.88e6)
    with pytest.raises(SettingError, match=r"use 30\.72 MS/s"):
        rate_factors(rates, 40e6, "tx")
    assert rate_factors(rates, 30.72e6, "tx") == (6, 4)


def test_the_advised_backend_and_uris_work():
    with lab_for(settings()) as lab:
        with pytest.raises(SettingError, match=r'set radio\.backend = "pluto"'):
            Adrv9009(lab.radio, 1)
        with pytest.raises(SettingError, match='give one such as "ip:'):
            Pluto(with_device(lab.radio, "rx", uri=""), 1)
        twice = with_device(lab.radio, "rx", uri=lab.radio.devices["tx"].uri)
        with pytest.raises(SettingError, match=r"name that device in radio\.users"):
            Pluto(twice, 1)
        on_tx = settings(users=[{"device": "tx"}]).users
        for radio in (lab.radio, twice.model_copy(update={"users": on_tx})):
            backend_for(radio).close()


@pytest.mark.parametrize(("board", "helps"), [("pluto", False), ("adrv9009", True)])
def test_a_higher_rate_is_advised_only_where_it_shortens_the_buffer(board, helps):
    with bench(looped(board)) as (_, backend), pytest.raises(SettingError) as refused:
        backend.receive(2**24 + 1)
    assert ("raise radio.sample_rate_hz" in str(refused.value)) == helps
