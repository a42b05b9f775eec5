"""The file from which an unfinished study goes on."""

import hashlib
import json
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, TypeAdapter

from baseband.errors import InputError
from baseband.files import write_whole
from baseband.notices import Notice, notice, quoted
from baseband.records import Record
from baseband.scenario.plugins import PluginRecord, loaded_plugins
from baseband.scenario.schema import Scenario, identifying_json

# Part of every stored digest. It must never change, or no checkpoint would resume.
_DIGEST_PREFIX = "0.1.0"
_SAVE_SECONDS = 1.0


class Checkpoint(Record):
    """Every point's tally.

    Attributes:
        format: 4 for any study. Formats 1 to 3 are read as they are, and written again as 4.
        sweep: The digest of the study that the tallies belong to.
        begun_by: Names the code that made the first counts.
    """

    format: Literal[1, 2, 3, 4] = 4
    sweep: str
    begun_by: str = "lsa-pdma 0.1.0"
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


def read_checkpoint(path: Path, digest: str, empty_tallies: Sequence[Any]) -> Checkpoint:
    """The checkpoint of the study with this digest, with a tally like each of ``empty_tallies``."""
    remedy = "give --overwrite to start again, or choose another --out"
    try:
        saved = Checkpoint.model_validate(_in_todays_layout(json.loads(path.read_bytes())))
        if saved.sweep == digest:
            adapter: TypeAdapter[Any] = TypeAdapter(type(empty_tallies[0]))
            saved.tallies = [adapter.validate_python(stored) for stored in saved.tallies]
            if len(saved.tallies) != len(empty_tallies):
                raise ValueError("it has other points")
            return saved
    except (ValueError, LookupError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged, or from a later version; {remedy}") from None
    raise InputError(
        f"{path} belongs to a study with other settings, or with a channel file or plug-in "
        f"that has changed since; {remedy}"
    )


def _in_todays_layout(fields: dict[str, Any]) -> dict[str, Any]:
    """Read a sweep's checkpoint of formats 1 to 3, or a comparison's of format 1."""
    if fields["format"] >= 4:
        return fields
    fields.pop("begun_in_format", None)
    if "snr_points" in fields:
        fields["tallies"] = [_comparison_tally(links) for links in fields.pop("snr_points")]
        warned = [link for tally in fields["tallies"] for link in tally["links"]]
    else:
        warned = fields["tallies"]
    for counts in warned:
        counts["warnings"] = [quoted(sentence) for sentence in counts["warnings"]]
    return fields


def _comparison_tally(links: list[dict[str, Any]]) -> dict[str, Any]:
    """Each link of a point stored the point's TX gain."""
    gains_db = [link.pop("tx_gain_db") for link in links]
    return {"links": links, "tx_gain_db": gains_db[0]}


class CheckpointWriter:
    """Writes the checkpoint that ``state`` returns, unless that is ``None``."""

    def __init__(self, state: Callable[[], Checkpoint | None]) -> None:
        self._state = state
        self._error: InputError | None = None

    @contextmanager
    def saving(self, path: Path | None) -> Iterator[Callable[[], None]]:
        """Gives a function that saves at most once a second. The block's end always saves."""
        saved_at = time.monotonic()

        def save() -> None:
            nonlocal saved_at
            if time.monotonic() - saved_at > _SAVE_SECONDS:
                self._write(path)
                saved_at = time.monotonic()

        try:
            yield save
        finally:
            self._write(path)

    def warnings(self) -> list[Notice]:
        if self._error is None:
            return []
        return [
            notice("unsaved", "the study could not have been resumed: {error}", error=self._error)
        ]

    def _write(self, path: Path | None) -> None:
        """A full disk must not cost the counts that are in memory, so it only earns a warning."""
        state = None if path is None else self._state()
        if path is None or state is None:
            return
        try:
            # The standard library's JSON keeps infinity, where pydantic's would write null.
            write_whole(path, json.dumps(state.model_dump(), separators=(",", ":")))
            self._error = None
        except InputError as error:
            self._error = error
