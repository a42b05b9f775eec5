import re
import runpy
from pathlib import Path

import pytest

from baseband.scenario.contracts import CONTRACTS

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("[a-z]*.py"))


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_runs_and_its_link_works(script, capsys):
    runpy.run_path(str(script), run_name="__main__")
    rates = re.findall(r"user \d: (?:BER )?(\d\.\de[-+]\d\d)", capsys.readouterr().out)
    assert len(rates) >= 2
    assert max(map(float, rates)) < 0.1


def test_each_plugin_key_has_a_short_example():
    for key in CONTRACTS:
        texts = [path.read_text() for path in EXAMPLES]
        using = [text for text in texts if f'"{key}": ' in text and "baseband.examples." in text]
        lengths = [len(text.splitlines()) for text in using]
        assert lengths and max(lengths) < 40
