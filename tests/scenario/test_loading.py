import hashlib
import tomllib
from pathlib import Path

import numpy as np
import pytest

from baseband.errors import InputError
from baseband.scenario.loading import PRESETS, PatternError, load_scenario
from baseband.scenario.schema import identifying_json
from baseband.scenario.template import KEY_NOTES, scenario_text
from tests.helpers import run_warnings

TEXT = '# µ\n[link]\nmodulation = "16qam"\n[radio]\ncarrier_hz = 915e6\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_files_as_editors_save_them(tmp_path, encoding, mark, newline):
    path = tmp_path / "my scenario.toml"
    path.write_text(mark + TEXT, encoding=encoding, newline=newline)
    assert load_scenario(path) == load_scenario(tomllib.loads(TEXT))


@pytest.mark.parametrize(
    ("override", "value"),
    [
        ("link.modulation=QPSK", "qpsk"),
        ("link.modulation=16-QAM", "16qam"),
        ("link.modulation=QAM64", "64qam"),
        ("link.modulation=[qpsk, 16QAM, 4qam]", ("qpsk", "16qam", "qpsk")),
        ("link.detector=MMSE_SIC", "mmse-sic"),
        ("link.code_rate=3/4", 0.75),
        ("radio.carrier_hz=2.45e9", 2.45e9),
        ('radio.carrier_hz="2.45 GHz"', 2.45e9),
        ("radio.carrier_hz=915MHz", 915e6),
        ("radio.sample_rate_hz=5 MS/s", 5e6),
        ("channel.delay_spread_s=50 ns", 50e-9),
        ("channel.snr_db=−5 dB", -5),
        ("impairments.clock_ppm=7", (7,)),
    ],
)
def test_values_as_people_type_them(override, value):
    section, key = override.partition("=")[0].split(".")
    assert getattr(getattr(load_scenario("pluto-2x3", [override]), section), key) == value


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("link.detecter=ml", "did you mean link.detector?"),
        ("chanel.snr_db=3", "did you mean channel?"),
        ("link.snr=3", "did you mean channel.snr_db?"),
        ("radio.devices.tx.url=x", "did you mean radio.devices.tx.uri?"),
        ("link.detector=zf", "'sic', 'mmse-sic', 'ml', or your own"),
        ("link.modulation=[qpsk, qpsk]", "2 values for 5 users"),
        ("link.modulation=[qpsk, 8psk]", "link.modulation.2 is '8psk'"),
        ("array.tx_antennas=8", "3 × 4 = 12"),
        ("array.tx_antennas=100000", "array.tx_antennas is 100000"),
        ("array.users=8", "patterns for 7 user"),
        ("array.users=true", "not true or false"),
        ("pattern.scheme=oma", "array.users = 3"),
        ("pattern.matrix=[[1,1],[1]]", "differ in length"),
        ("pattern.matrix=[[1,2],[1,1]]", "0 and 1"),
        ("pattern.matrix=[[1,0],[1,0]]", "user 2 has no beam"),
        ("pattern.matrix=[[1,0,0],[1,0,0],[1,1,1]]", "a different user on each beam"),
        ("pattern.order=best", "min-ber"),
        ("channel.snr_db=nan", "finite"),
        ("channel.model=file", "channel.path"),
        ("radio.carrier_hz=2,4 GHz", "decimal point"),
        ("radio.carrier_hz=2.4", "radio.carrier_hz is 2.4"),
        ("format=2", "upgrade"),
        ("seed", "section.key=value"),
        ("channel=3", "table of keys"),
    ],
)
def test_bad_keys_and_values_are_named_with_the_remedy(override, message):
    with pytest.raises(InputError) as error:
        load_scenario("paper-3x5", [override])
    assert message in str(error.value)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "holds no keys"),
        (b"[link]\ndetector = ml\n", "line 2"),
        (TEXT.encode("cp1252"), "line 1: byte 0xb5"),
        ("seed =\u00a01".encode(), "line 1, column 7.*plain spaces"),
        (b'format = "1"', "without quotes"),
        (b"#" * (2**20 + 1), "limit"),
    ],
    ids=["empty", "unquoted", "code page", "odd space", "quoted", "huge"],
)
def test_bad_files_are_named(tmp_path, content, message):
    (tmp_path / "s.toml").write_bytes(content)
    with pytest.raises(InputError, match=rf"s\.toml.*{message}"):
        load_scenario(tmp_path / "s.toml")


def test_a_misspelt_preset_gets_the_nearest():
    with pytest.raises(InputError, match="did you mean pluto-2x3"):
        load_scenario("pluto2x3")


def test_a_path_is_relative_to_its_file_and_an_override_to_the_shell(tmp_path):
    (tmp_path / "s.toml").write_text('[channel]\nmodel = "file"\npath = "a b/g.npy"\n')
    assert load_scenario(tmp_path / "s.toml").channel.path == str(tmp_path / "a b" / "g.npy")
    changed = load_scenario(tmp_path / "s.toml", {"channel.path": Path("h.npy")})
    assert changed.channel.path == str(Path.cwd() / "h.npy")


def test_a_matrix_sizes_the_array_unless_that_is_set_with_it():
    matrix = np.array([[1, 1, 0], [1, 0, 1]])
    array = load_scenario("paper-3x5", {"pattern.matrix": matrix}).array
    assert (array.beams, array.users, array.tx_antennas) == (2, 3, 16)
    with pytest.raises(InputError, match="make them agree"):
        load_scenario("paper-3x5", {"pattern.matrix": matrix, "array.users": 4})


@pytest.mark.parametrize("preset", PRESETS)
def test_presets_raise_no_warning_and_survive_being_written_out(preset):
    scenario = load_scenario(preset)
    assert run_warnings(scenario) == []
    assert load_scenario(tomllib.loads(scenario_text(scenario))) == scenario


def test_the_manual_has_every_key():
    manual = (Path(__file__).parents[2] / "docs" / "scenario.md").read_text(encoding="utf-8")
    assert [key for key in KEY_NOTES if f"`{key.rpartition('.')[2]}`" not in manual] == []


@pytest.mark.parametrize(
    ("override", "expected"),
    [
        ("array.tx_antennas=8", PatternError),
        ("pattern.order=best", PatternError),
        ("array.tx_antennas=0", InputError),
        ("link.modulation=[qpsk]", InputError),
    ],
)
def test_only_a_pattern_that_does_not_fit_is_a_pattern_error(override, expected):
    with pytest.raises(InputError) as error:
        load_scenario("paper-3x5", [override])
    assert error.type is expected


@pytest.mark.parametrize(
    ("overrides", "digest"),
    [("", "db55032b384a"), ("link.estimator=ls adaptive.goal=sum", "3b8de309159e")],
)
def test_the_text_that_checkpoints_hash_is_that_of_earlier_releases(overrides, digest):
    text = identifying_json(load_scenario("pluto-2x3", overrides.split()))
    assert hashlib.sha256(text.encode()).hexdigest().startswith(digest)
