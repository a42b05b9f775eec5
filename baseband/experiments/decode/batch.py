"""Decoding many recordings, so that a bad one does not stop the rest."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Literal

from baseband.capture import opening
from baseband.errors import InputError, RunError
from baseband.experiments.decode.recording import (
    DecodedRecording,
    DecodeResult,
    Progress,
    decode_member,
)
from baseband.experiments.decode.request import DecodeRequest
from baseband.experiments.results import Result, Row
from baseband.link.figures import air_time_s
from baseband.link.results import UserResult
from baseband.link.scoreboard import Scoreboard
from baseband.notices import Notice, notice, sentences
from baseband.records import Record
from baseband.study.workers import worker_pool

_ONE_RECORDING = (
    "--save-channel takes one recording, on this machine; name one, with no --scheduler"
)
_NO_TOTAL = "the recordings differ in scenario, frame layout or backend, so there is no total"
_SAME_START = (
    "some recordings start with equal frames, as copies or emulated runs of one seed do, so the "
    "intervals of the total are too narrow; give each run its own seed"
)


class Failure(Record):
    """A recording that gave no BER. ``status`` is 2 for a bad file, and 1 for no frame found."""

    path: str
    status: int
    message: str


class DecodeBatch(Result):
    """The result of decoding several recordings, each with its own scenario and seed.

    Attributes:
        users: Each user's totals over all recordings. It is empty if their set-ups differ.
        failures: The recordings that gave no BER, each with the reason.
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
        """How many recordings were tried."""
        return len({each.path for each in self.results} | {each.path for each in self.failures})

    def rows(self) -> list[Row]:
        """One row for each recording, frame and user."""
        return [row for result in self.results for row in result.rows()]


def decode_batch(
    paths: list[Path], request: DecodeRequest, scheduler: str | None, progress: Progress | None
) -> DecodeBatch:
    """Decode every recording at ``paths``. A recording that is named twice is decoded once.

    Args:
        progress: Called with the files done and all files, or for a single file with its frames.
    """
    decoded: list[DecodedRecording] = []
    failures: list[Failure] = []
    with worker_pool(request.workers, scheduler) as pool:
        jobs = [paths] if request.join else [[file] for file in _files(paths, failures)]
        several = len(jobs) > 1
        if request.saver and (several or scheduler):
            raise InputError(_ONE_RECORDING)
        if several or scheduler:  # Each worker takes a whole file.
            work = partial(_decode_file, replace(request, workers=1), Path.cwd(), several, None)
            outcomes = pool.map(work, jobs)
        else:
            outcomes = (_decode_file(request, Path(), False, progress, job) for job in jobs)
        for done, (recordings, failed) in enumerate(outcomes, start=1):
            decoded += recordings
            failures += failed
            if progress is not None:
                progress(done, len(jobs))
    users, warnings = _totals(decoded)
    results = [each.result for each in decoded]
    return DecodeBatch(
        warnings=sentences(warnings), users=users, failures=failures, results=results
    )


@contextmanager
def _attempt(name: str, failures: list[Failure]) -> Iterator[None]:
    """Add an error of the block to ``failures``, and go on."""
    try:
        with opening.naming(name):
            yield
    except (InputError, RunError) as error:
        status = 2 if isinstance(error, InputError) else 1
        message = opening.legible(str(error))
        failures.append(Failure(path=opening.legible(name), status=status, message=message))


def _files(paths: list[Path], failures: list[Failure]) -> list[Path]:
    files: dict[Path, Path] = {}
    for path in paths:
        with _attempt(str(path), failures):
            for file in opening.list_recordings(path):
                files.setdefault(opening.recording_key(file), file)
    return list(files.values())


def _decode_file(
    request: DecodeRequest, home: Path, several: bool, progress: Progress | None, paths: list[Path]
) -> tuple[list[DecodedRecording], list[Failure]]:
    """Decode one file, or the files of ``--join``. An archive can hold many recordings.

    Args:
        home: Where relative paths start. A worker may have another working directory.
        several: The batch has other files too.
    """
    decoded = []
    failures: list[Failure] = []
    name, files = " + ".join(map(str, paths)), [home / each for each in paths]
    with _attempt(name, failures), ExitStack() as stack:
        if request.join:
            members = [stack.enter_context(opening.one_member(files, name, join=True))]
        else:
            members = stack.enter_context(opening.members_of(files[0], name))
        if request.saver and len(members) > 1:
            raise InputError(_ONE_RECORDING)
        for member in members:
            with _attempt(member.name, failures):
                keep_scores = several or len(members) > 1
                decoded.append(decode_member(member, request, progress, keep_scores=keep_scores))
                if decoded[-1].result.failure:
                    raise RunError(f"{member.name}: {decoded[-1].result.failure}")
    return decoded, failures


def _totals(decoded: list[DecodedRecording]) -> tuple[list[UserResult], list[Notice]]:
    """Each user's totals, if the recordings differ only in seed and length."""
    results = [each.result for each in decoded]
    if len(results) < 2:
        return results[0].users if results else [], []
    set_ups = set()
    for result, layout, _ in decoded:
        keys = result.scenario.model_dump_json(exclude={"seed": True, "link": {"frames"}})
        set_ups.add((keys, str(result.backend.get("name")), air_time_s(result.scenario, layout)))
    if len(set_ups) > 1:
        return [], [notice("no-total", _NO_TOTAL)]
    fading = any(result.fading for result in results)
    board = Scoreboard(results[0].scenario, fading=fading, layout=decoded[0].layout)
    for recording in decoded:
        for score in recording.scores:
            board.add(score)
    scored = {user.user for result in results for user in result.users}
    # The rows of the first frame, at all users, show whether two recordings start alike.
    starts = [repr(result.frames[: len(result.users)]) for result in results if not result.failure]
    warnings = [notice("same-start", _SAME_START)] if len(set(starts)) < len(starts) else []
    return [user for user in board.users() if user.user in scored], warnings
