"""The file from which an unfinished sweep goes on."""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from pydantic import ValidationError

from baseband.errors import InputError
from baseband.experiments.ber.counts import PointCounts
from baseband.experiments.results import write_whole
from baseband.records import Record
from baseband.scenario.schema import Scenario
from baseband.version import __version__


class Checkpoint(Record):
    """Every point's sums, under the digest of the sweep that they belong to."""

    format: Literal[1] = 1
    sweep: str
    backend: dict[str, Any] | None
    tallies: list[PointCounts]

    def save(self, path: Path) -> None:
        write_whole(path, self.model_dump_json())


def sweep_digest(scenarios: Sequence[Scenario], *options: object) -> str:
    """A name for all that decides a sweep's counts: keys, channel files, options and version."""
    digest = hashlib.sha256(json.dumps([__version__, *options]).encode())
    for scenario in scenarios:
        digest.update(scenario.model_dump_json().encode())
    for path in sorted({s.channel.path or "" for s in scenarios if s.channel.model == "file"}):
        if Path(path).is_file():
            with Path(path).open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()[:24]


def load_checkpoint(path: Path, sweep: str, users: Sequence[int]) -> Checkpoint:
    """The checkpoint at ``path``. It must be of this sweep, whose points have so many users."""
    remedy = "give --overwrite to start again, or choose another --out"
    try:
        checkpoint = Checkpoint.model_validate_json(path.read_bytes())
    except ValidationError:
        raise InputError(f"{path} is damaged, or from another version; {remedy}") from None
    if checkpoint.sweep != sweep or [len(t.users) for t in checkpoint.tallies] != list(users):
        raise InputError(
            f"{path} belongs to a sweep with other settings, or to another version; {remedy}"
        )
    return checkpoint
