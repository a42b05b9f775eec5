"""A result names the code that made it."""

import json
import platform
import re
from importlib.metadata import version
from pathlib import Path

import pytest

import baseband as bb
from baseband.environment import source_hash

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(
    "command",
    [
        "run pluto-1x2 --frames 1",
        f"decode {ROOT}/captures/run-1x2-ldpc --workers 1",
        f"decode {ROOT}/captures/run-1x2-ldpc {ROOT}/captures/run-2x3 --workers 1",
        "export pluto-1x2 --frames 1 --out out",
        "ber pluto-1x2 --snr 5 --vectors 10 --workers 1",
        "compare pluto-1x2 --snr 20 --frames 1 --schemes tdma --workers 1",
        "rate pluto-1x2 --drops 2",
        "doctor pluto-1x2",
    ],
    ids=lambda command: command.split()[0],
)
def test_a_new_result_names_this_code(command, pdma, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert pdma(*command.split(), "--json").json["environment"] == {
        "python": platform.python_version(),
        **{name: version(name) for name in ("numpy", "scipy", "numba")},
        "source": source_hash(ROOT / "baseband", ROOT / "hw"),
    }


def test_an_old_result_is_not_given_todays_environment():
    batch = bb.load_result(ROOT / "tests" / "stored" / "decode-batch.json")
    saved = json.loads(batch.to_json())
    assert [saved["environment"], saved["results"][0]["environment"]] == [None, None]
    assert saved["version"] == "0.1.0"


def test_the_source_hash_follows_content_and_names_but_not_place_or_line_ends(tmp_path):
    def hashed(place, name, content):
        (tmp_path / place / "package" / "__pycache__").mkdir(parents=True)
        (tmp_path / place / "package" / "__pycache__" / "a.pyc").write_text(place)
        (tmp_path / place / "package" / name).write_bytes(content)
        return source_hash(tmp_path / place / "package")

    usual = hashed("one", "a.py", b"x = 1\n")
    assert hashed("two", "a.py", b"x = 1\r\n") == usual
    assert hashed("three", "a.py", b"x = 2\n") != usual != hashed("four", "b.py", b"x = 1\n")


def test_the_citation_has_this_version():
    assert re.findall(r"(?m)^version: (.*)", (ROOT / "CITATION.cff").read_text()) == [
        bb.__version__
    ]
