"""A result's JSON file as a scenario."""

import json
import shlex
from pathlib import Path

import pytest

import baseband as bb
from tests.scenario import plugins

STORED = Path(__file__).parents[1] / "stored"
KINDS = ["run", "ber", "compare", "decode", "doctor", "export", "goodput", "paper", "rate"]
SMALL = {"waveform.symbols": 4, "channel.snr_db": 10, "seed": 7}


def edited(tmp_path, kind, edit):
    fields = json.loads((STORED / f"{kind}.json").read_text(encoding="utf-8"))
    edit(fields)
    (tmp_path / "r.json").write_text(json.dumps(fields))
    return tmp_path / "r.json"


@pytest.mark.parametrize("kind", KINDS)
def test_every_stored_kind_gives_its_scenario(kind):
    path = STORED / f"{kind}.json"
    assert bb.load_scenario(path) == bb.load_result(path).scenario
    assert bb.load_scenario(path, ["seed=99"]).seed == 99


def test_a_batch_gives_the_scenario_that_its_recordings_share(tmp_path):
    def twice(fields, **changes):
        first = fields["results"][0]
        fields["results"] = [first, first | {"scenario": first["scenario"] | changes}]

    first = bb.load_result(STORED / "decode-batch.json").results[0]
    assert bb.load_scenario(edited(tmp_path, "decode-batch", twice)) == first.scenario
    with pytest.raises(bb.InputError, match="different scenarios"):
        bb.load_scenario(edited(tmp_path, "decode-batch", lambda fields: twice(fields, seed=99)))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("name", ["r.JSON", "out.txt"])
def test_results_as_shells_save_them(tmp_path, encoding, name):
    text = (STORED / "rate.json").read_text(encoding="utf-8")
    (tmp_path / name).write_text(text, encoding=encoding, newline="\r\n")
    assert bb.load_scenario(tmp_path / name) == bb.load_scenario(STORED / "rate.json")


def test_a_result_may_be_larger_than_a_scenario_file(tmp_path):
    path = edited(tmp_path, "rate", lambda fields: fields.update(warnings=["x" * 2**21]))
    assert bb.load_scenario(path) == bb.load_scenario(STORED / "rate.json")


@pytest.mark.parametrize(
    ("command", "options", "counts"),
    [
        ("run", [], lambda result: result["users"]),
        ("rate", ["--drops", 5], lambda result: result["sum_rate"]),
        ("ber", ["--snr", 8, "--vectors", 2000, "--workers", 1], lambda r: r["points"][0]["users"]),
    ],
)
def test_a_result_runs_again_with_the_same_counts(pdma, tmp_path, command, options, counts):
    keys = ["seed=7", "channel.model=rayleigh", "link.frames=2", "waveform.symbols=4"]
    first = pdma(command, "near-far-1x2", *options, "--json", *(f"--set={key}" for key in keys))
    (tmp_path / "r.json").write_text(first.out, encoding="utf-8")
    again = pdma(command, tmp_path / "r.json", *options, "--json").json
    assert (counts(again), again["scenario"]) == (counts(first.json), first.json["scenario"])
    assert set(again["warnings"]) <= set(first.json["warnings"])


@pytest.mark.parametrize(
    "text",
    ["", "[1]", "7", "{}", '{"array": {}}', '{"kind": "run", "scenario": 3}', '{"kind": "run", '],
)
def test_other_json_is_refused(pdma, tmp_path, text):
    (tmp_path / "r.json").write_text(text)
    outcome = pdma("run", tmp_path / "r.json")
    assert outcome.status == 2 and "r.json" in outcome.err and "--json" in outcome.err


def test_a_checkpoint_is_no_result():
    with pytest.raises(bb.InputError, match="not a result with a scenario"):
        bb.load_scenario(STORED / "ber-checkpoint-3.json")


def test_a_result_names_no_radio(tmp_path):
    def on_a_board(fields):
        fields["scenario"]["radio"]["backend"] = "pluto"
        fields["scenario"]["radio"]["devices"]["tx"]["uri"] = "ip:127.0.0.1"

    path = edited(tmp_path, "run", on_a_board)
    assert bb.load_scenario(path).radio.devices["tx"].uri == ""
    named = bb.load_scenario(path, ["radio.devices.tx.uri=ip:127.0.0.1"])
    assert named == bb.load_result(path).scenario


def test_a_plug_in_runs_only_when_it_is_named_again(pdma, tmp_path):
    lab, mark, saved = tmp_path / "my lab.py", tmp_path / "imported", tmp_path / "r.json"
    lab.write_text(Path(plugins.__file__).read_text() + f"open({str(mark)!r}, 'w').close()\n")
    own = {"link.detector": f"{lab}:sic", "channel.model": f"{lab}:rayleigh"}
    first = bb.run_link(bb.load_scenario("near-far-1x2", SMALL | own), frames=2)
    first.save(saved)
    mark.unlink()

    for command in ("run", "ber", "rate", "compare", "goodput", "doctor"):
        refusal = pdma(command, saved)
        assert refusal.status == 2 and "never runs code" in refusal.err
    assert pdma("run", saved, "--set", f"link.detector={lab}:sic").status == 2
    assert bb.load_scenario(saved, ["link.detector=sic", "channel.model=awgn"])
    assert not mark.exists()

    with pytest.raises(bb.InputError) as error:
        bb.load_scenario(saved)
    flags = shlex.split(str(error.value).partition(", add ")[2])
    again = pdma("run", saved, *flags, "--json").json
    assert again["users"] == json.loads(first.to_json())["users"]
    assert again["warnings"] == first.warnings

    lab.write_text(lab.read_text() + "# edited\n")
    assert "differs from the plug-in that made the result" in pdma("run", saved, *flags).err


def test_a_function_from_python_must_be_given_again(tmp_path):
    own = {"pattern.beamformer": lambda channels: plugins.zf(channels)}
    first = bb.rate_study(bb.load_scenario("paper-3x5", own), 3)
    first.save(tmp_path / "r.json")
    with pytest.raises(bb.InputError, match=r"again as the override pattern\.beamformer"):
        bb.load_scenario(tmp_path / "r.json")
    assert bb.rate_study(bb.load_scenario(tmp_path / "r.json", own), 3).sum_rate == first.sum_rate
