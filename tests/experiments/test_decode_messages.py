"""Each remedy that names a key of SigMF gives a recording that decodes."""

import json
from typing import get_args

import numpy as np
import pytest

from baseband import InputError, decode_capture, export_waveform, load_scenario
from baseband.acquisition.acquire import FindingKind
from baseband.experiments.decode.messages import WARNINGS


def test_the_datatype_that_is_advised_for_sigmf_decodes(tmp_path):
    scenario = load_scenario("pluto-1x2", {"waveform.symbols": 16})
    export_waveform(scenario, tmp_path / "tx", frames=3)
    sent = np.fromfile(tmp_path / "tx" / "tx.ci16", "<i2") // 16
    (sent + np.random.default_rng(1).integers(-9, 10, len(sent))).astype("<i2").tofile(
        tmp_path / "rx.sigmf-data"
    )

    def decode_as(datatype):
        (tmp_path / "rx.sigmf-meta").write_text(json.dumps({"global": {"core:datatype": datatype}}))
        return decode_capture(tmp_path / "rx.sigmf-meta", description=tmp_path / "tx")

    with pytest.raises(InputError, match=r"core:datatype, to ci16_le$") as refusal:
        decode_as("cu16_le")
    advised = str(refusal.value).split()[-1]
    assert [user.errors for user in decode_as(advised).users] == [0, 0]


def test_every_finding_has_words():
    assert set(get_args(FindingKind)) <= set(WARNINGS)
