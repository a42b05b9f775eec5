"""The file from which an unfinished study resumes."""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, TypeAdapter

from baseband.errors import InputError
from baseband.notices import quoted
from baseband.records import Record
from baseband.scenario.plugins import PluginRecord, loaded_plugins
from baseband.scenario.schema import Scenario, identifying_json

# The code that wrote formats 1 to 3, which do not name it.
EARLY_RELEASES = "lsa-pdma 0.1.0"
# Part of every stored digest. It must never change, or no checkpoint would resume.
_DIGEST_PREFIX = "0.1.0"


class Checkpoint(Record):
    """Every point's tally.

    Attributes:
        format: 4 for any study. Formats 1 to 3 are read, and then written as 4.
        sweep: The digest of the study that the tallies belong to.
        begun_by: The code that made the first counts.
    """

    format: Literal[1, 2, 3, 4] = 4
    sweep: str
    begun_by: str = EARLY_RELEASES
    plugins: list[PluginRecord] = Field(default_factory=list)
    backend: dict[str, Any] | None
    tallies: list[Any]


def study_digest(scenarios: Sequence[Scenario], options: Sequence[object]) -> str:
    """A hash of all that decides a study's tallies: options, keys, channel files and plug-ins."""
    digest = hashlib.sha256(json.dumps([_DIGEST_PREFIX, *options]).encode())
    for scenario in scenarios:
        digest.update(identifying_json(scenario).encode())
    for path in sorted({s.channel.path or "" for s in scenarios if s.channel.model == "file"}):
        if Path(path).is_file():
            with Path(path).open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    for plugin in loaded_plugins(*scenarios):
        digest.update(f"{plugin.record.sha256} {plugin.fingerprint}".encode())
    return digest.hexdigest()[:24]


def read_checkpoint(path: Path, digest: str, tally_type: type, points: int) -> Checkpoint:
    """The checkpoint of the study that has this digest, with a tally for each of its points."""
    remedy = "give --overwrite to start again, or choose another --out"
    try:
        saved = Checkpoint.model_validate(_as_format_4(json.loads(path.read_bytes())))
        if saved.sweep == digest:
            if len(saved.tallies) != points:
                raise ValueError("wrong number of points")
            saved.tallies = list(map(TypeAdapter(tally_type).validate_python, saved.tallies))
            return saved
    except (ValueError, LookupError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged, or from a later version; {remedy}") from None
    raise InputError(
        f"{path} belongs to a study with other settings, or with a channel file or plug-in "
        f"that has changed since; {remedy}"
    )


def _as_format_4(fields: dict[str, Any]) -> dict[str, Any]:
    """Rearrange the fields of a sweep in formats 1 to 3, or of a comparison in format 1."""
    if fields["format"] >= 4:
        return fields
    fields.pop("begun_in_format", None)
    with_warnings = fields.setdefault("tallies", [])
    if "snr_points" in fields:
        with_warnings = []
        for links in fields.pop("snr_points"):
            gains_db = [link.pop("tx_gain_db") for link in links]  # all are the point's gain
            fields["tallies"].append({"links": links, "tx_gain_db": gains_db[0]})
            with_warnings += links
    for counts in with_warnings:
        counts["warnings"] = [quoted(sentence) for sentence in counts["warnings"]]
    return fields
