"""Decoding many recordings, so that a bad one does not stop the rest."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Literal

from baseband.capture.opening import (
    legible,
    list_recordings,
    members_of,
    naming,
    one_member,
    recording_key,
)
from baseband.errors import InputError, RunError
from baseband.experiments.decode.recording import DecodeResult, Progress, decode_member
from baseband.experiments.decode.request import DecodeRequest
from baseband.experiments.results import Result, Row
from baseband.link.results import UserResult
from baseband.link.scoreboard import Scoreboard
from baseband.link.scoring import FrameScore
from baseband.notices import Notice, notice, sentences
from baseband.records import Record
from baseband.study.workers import worker_pool

_ONE_RECORDING = (
    "--save-channel takes one recording, on this machine; name one, with no --scheduler"
)
_NO_TOTAL = "the recordings are of different scenarios or backends, so there is no total"
_SAME_START = (
    "some recordings start alike, as copies do and emulated runs of one seed, so the intervals of "
    "the total are too narrow; give each run its own seed"
)
_NOT_JOINED = (
    "each of the {count} files was decoded as a recording of its own; if they are one for each "
    "user or antenna, give --join, which takes them in order"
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
    """What came of some recordings. Scores are kept only where there are several to add up."""

    results: list[DecodeResult] = field(default_factory=list)
    scores: list[FrameScore] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)

    @contextmanager
    def attempt(self, name: str) -> Iterator[None]:
        """Keep a block's error as the failure of ``name``, and go on."""
        try:
            with naming(name):
                yield
        except (InputError, RunError) as error:
            status = 2 if isinstance(error, InputError) else 1
            message = legible(str(error))
            self.failures.append(Failure(path=legible(name), status=status, message=message))


def decode_batch(
    paths: list[Path],
    request: DecodeRequest,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> DecodeBatch:
    """Decode every recording at ``paths``, each once however often it is named.

    Args:
        progress: Called with the files done and in all, or for a single file with its frames.
    """
    whole = _Outcome()
    with worker_pool(request.workers, scheduler) as pool:
        jobs = [paths] if request.join else [[file] for file in _files(paths, whole)]
        several = len(jobs) > 1
        if request.saver and (several or scheduler):
            raise InputError(_ONE_RECORDING)
        if several or scheduler:  # Workers take a file each.
            work = partial(_decode_file, replace(request, workers=1), Path.cwd(), several, None)
            outcomes = pool.map(work, jobs)
        else:
            outcomes = (_decode_file(request, Path(), False, progress, job) for job in jobs)
        for done, outcome in enumerate(outcomes, start=1):
            whole.results += outcome.results
            whole.scores += outcome.scores
            whole.failures += outcome.failures
            if progress is not None:
                progress(done, len(jobs))

    results = whole.results
    users, warnings = _totals(results, whole.scores)
    if request.manifest and any(each.backend.get("name") == "unknown" for each in results):
        antennas = request.manifest.scenario.array.rx_antennas
        if len(results) == antennas * len(request.users_for(request.manifest)) > 1:
            warnings.append(notice("files-not-joined", _NOT_JOINED, count=len(results)))
    return DecodeBatch(
        warnings=sentences(warnings), users=users, failures=whole.failures, results=results
    )


def _files(paths: list[Path], outcome: _Outcome) -> list[Path]:
    files: dict[Path, Path] = {}
    for path in paths:
        with outcome.attempt(str(path)):
            for file in list_recordings(path):
                files.setdefault(recording_key(file), file)
    return list(files.values())


def _decode_file(
    request: DecodeRequest, home: Path, several: bool, progress: Progress | None, paths: list[Path]
) -> _Outcome:
    """Decode one file, which as an archive can hold many recordings, or the files of ``--join``.

    Args:
        home: Where relative paths start, since a worker may have another working directory.
        several: The batch has other files too.
    """
    outcome, name = _Outcome(), " + ".join(map(str, paths))
    files = [home / each for each in paths]
    with outcome.attempt(name), ExitStack() as stack:
        if request.join:
            members = [stack.enter_context(one_member(files, name, join=True))]
        else:
            members = stack.enter_context(members_of(files[0], name))
        if request.saver and len(members) > 1:
            raise InputError(_ONE_RECORDING)
        for member in members:
            with outcome.attempt(member.name):
                scores: list[FrameScore] | None = [] if several or len(members) > 1 else None
                result = decode_member(member, request, progress, scores)
                outcome.results.append(result)
                outcome.scores += scores or []
                if result.failure:
                    raise RunError(f"{member.name}: {result.failure}")
    return outcome


def _totals(
    results: list[DecodeResult], scores: list[FrameScore]
) -> tuple[list[UserResult], list[Notice]]:
    """Each user's totals over recordings that differ in no more than seed and length."""
    if len(results) < 2:
        return results[0].users if results else [], []
    set_ups = {
        result.scenario.model_dump_json(exclude={"seed": True, "link": {"frames"}})
        + str(result.backend.get("name"))
        for result in results
    }
    if len(set_ups) > 1:
        return [], [notice("no-total", _NO_TOTAL)]
    board = Scoreboard(results[0].scenario, fading=any(result.fading for result in results))
    for score in scores:
        board.add(score)
    scored = {user.user for result in results for user in result.users}
    starts = [repr(result.frames[: len(result.users)]) for result in results if not result.failure]
    warnings = [notice("same-start", _SAME_START)] if len(set(starts)) < len(starts) else []
    return [user for user in board.users() if user.user in scored], warnings
