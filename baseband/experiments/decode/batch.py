"""Decoding many recordings, so that a bad one does not stop the rest."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Literal

from baseband.capture.opening import (
    Member,
    joined_member,
    legible,
    list_recordings,
    members_of,
    naming,
    recording_key,
)
from baseband.errors import InputError, RunError
from baseband.experiments.decode.recording import DecodeResult, Progress, decode_member
from baseband.experiments.decode.request import DecodeRequest
from baseband.experiments.results import Result, Row
from baseband.link.results import UserResult
from baseband.link.scoreboard import Scoreboard
from baseband.link.scoring import FrameScore
from baseband.records import Record
from baseband.study.workers import worker_pool

_ONE_RECORDING = (
    "--save-channel takes one recording, on this machine; name one, with no --scheduler"
)


class Failure(Record):
    """A recording that gave no BER. ``status`` is 2 for a bad file, and 1 for no frame found."""

    path: str
    status: int
    message: str


class DecodeBatch(Result):
    """The outcome of decoding several recordings, each with its own scenario and seed.

    Attributes:
        users: The totals of all results, if they are of one set-up; otherwise empty.
        results: One for each recording that could be read and has a description.
    """

    kind: Literal["decode-batch"] = "decode-batch"
    seed: None = None  # type: ignore[assignment]
    scenario: None = None  # type: ignore[assignment]
    users: list[UserResult]
    failures: list[Failure]
    results: list[DecodeResult]

    @property
    def recordings(self) -> int:
        return len({each.path for each in self.results} | {each.path for each in self.failures})

    def rows(self) -> list[Row]:
        """One for each recording, frame and user."""
        return [row for result in self.results for row in result.rows()]


@dataclass
class _Outcome:
    """What came of one file, which as an archive can hold several recordings."""

    decoded: list[tuple[DecodeResult, list[FrameScore]]] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)


def decode_batch(
    paths: Iterable[Path],
    request: DecodeRequest,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> DecodeBatch:
    """Decode every recording at ``paths``, each once however often it is named.

    Args:
        progress: Called with the files done and in all, or for a single file with its frames.
    """
    with worker_pool(workers):  # refuses a bad count, which is no fault of any file
        pass
    if request.join:
        joined = _decode_joined(list(paths), replace(request, workers=workers), progress)
        return _batch(joined, request)
    whole = _Outcome()
    files: dict[Path, Path] = {}
    for path in paths:
        try:
            with naming(str(path)):
                for file in list_recordings(path):
                    files.setdefault(recording_key(file), file)
        except InputError as error:
            whole.failures.append(_failure(str(path), error))

    if request.saver and (len(files) > 1 or scheduler):
        raise InputError(_ONE_RECORDING)
    # Workers take a file each, unless there is only one to share.
    alone = len(files) == 1 and scheduler is None
    request = replace(request, workers=workers if alone else 1)
    work = partial(_decode_file, request, Path.cwd(), len(files) > 1, progress if alone else None)
    with worker_pool(1 if alone else workers, scheduler) as pool:
        for done, outcome in enumerate(pool.map(work, files.values()), start=1):
            whole.decoded += outcome.decoded
            whole.failures += outcome.failures
            if progress is not None:
                progress(done, len(files))
    return _batch(whole, request)


def _batch(whole: _Outcome, request: DecodeRequest) -> DecodeBatch:
    users, warnings = _totals(whole.decoded)
    results = [result for result, _ in whole.decoded]
    if request.manifest is not None and any(
        each.backend.get("name") == "unknown" for each in results
    ):
        listed = len(request.users_for(request.manifest))
        if len(results) == listed * request.manifest.scenario.array.rx_antennas > 1:
            warnings.append(
                f"each of the {len(results)} files was decoded as a recording of its own; if they "
                "are one for each user or antenna, give --join, which takes them in order"
            )
    return DecodeBatch(warnings=warnings, users=users, failures=whole.failures, results=results)


def _decode_joined(
    paths: list[Path], request: DecodeRequest, progress: Progress | None
) -> _Outcome:
    outcome, name = _Outcome(), " + ".join(map(str, paths))
    try:
        with naming(name), joined_member(paths, name) as member:
            _decode_into(outcome, member, request, False, progress)
    except InputError as error:
        outcome.failures.append(_failure(name, error))
    return outcome


def _decode_file(
    request: DecodeRequest, home: Path, pooled: bool, progress: Progress | None, path: Path
) -> _Outcome:
    """Decode one file. ``path`` starts at ``home``, since a worker may stand elsewhere."""
    outcome = _Outcome()
    try:
        with naming(str(path)), members_of(home / path, str(path)) as members:
            if request.saver and len(members) > 1:
                raise InputError(_ONE_RECORDING)
            for member in members:
                _decode_into(outcome, member, request, pooled or len(members) > 1, progress)
    except InputError as error:
        outcome.failures.append(_failure(str(path), error))
    return outcome


def _decode_into(
    outcome: _Outcome,
    member: Member,
    request: DecodeRequest,
    pooled: bool,
    progress: Progress | None,
) -> None:
    scores: list[FrameScore] = []
    try:
        with naming(member.name):
            result = decode_member(member, request, progress, scores if pooled else None)
        outcome.decoded.append((result, scores))
        if result.failure:
            raise RunError(f"{member.name}: {result.failure}")
    except (InputError, RunError) as error:
        outcome.failures.append(_failure(member.name, error))


def _failure(name: str, error: InputError | RunError) -> Failure:
    status = 2 if isinstance(error, InputError) else 1
    return Failure(path=legible(name), status=status, message=legible(str(error)))


def _totals(
    decoded: list[tuple[DecodeResult, list[FrameScore]]],
) -> tuple[list[UserResult], list[str]]:
    """Each user's totals over recordings that differ in no more than seed and length."""
    results = [result for result, _ in decoded]
    if len(results) < 2:
        return results[0].users if results else [], []
    set_ups = {
        result.scenario.model_dump_json(exclude={"seed": True, "link": {"frames"}})
        + str(result.backend.get("name"))
        for result in results
    }
    if len(set_ups) > 1:
        return [], ["the recordings are of different scenarios or backends, so there is no total"]
    board = Scoreboard(results[0].scenario, fading=any(result.fading for result in results))
    for _, scores in decoded:
        for score in scores:
            board.add(score)
    scored = {user.user for result in results for user in result.users}
    firsts = [result.frames[: len(result.users)] for result in results if not result.failure]
    warnings = []
    if len({repr(rows) for rows in firsts}) < len(firsts):
        warnings.append(
            "some recordings start alike, as copies do and emulated runs of one seed, so the "
            "intervals of the total are too narrow; give each run its own seed"
        )
    return [user for user in board.users() if user.user in scored], warnings
