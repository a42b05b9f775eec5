"""``pdma run --send``: a file for each user over the coded link, with lost codewords sent again."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from baseband.coding.mcs import LEAST_CODEWORD_BITS
from baseband.errors import InputError
from baseband.files import prepare_folder, write_whole
from baseband.link.arq import MOST_TRIES, ArqQueue, Reassembler
from baseband.link.framing import data_shape
from baseband.link.loop import Link
from baseband.link.results import FileResult
from baseband.link.scoring import FrameScore
from baseband.scenario.loading import load_scenario
from baseband.scenario.schema import Scenario, codeword_data_bits, is_adaptive, sum_weights

_MOST_MIB = 64
_SPANS_SHOWN = 4
_UNFINISHED = "the run ended first; allow more --frames"


def parse_sends(texts: Iterable[str]) -> dict[int, Path]:
    """``USER=FILE`` texts as a mapping."""
    files: dict[int, Path] = {}
    for text in texts:
        match = re.fullmatch(r"\s*([0-9]{1,9})\s*=(.+)", text, re.DOTALL)
        if not match:
            raise InputError(f"--send {text}: write USER=FILE, as in --send 1=picture.png")
        if int(match[1]) in files:
            raise InputError(f"--send names user {int(match[1])} twice; give each user one file")
        files[int(match[1])] = Path(os.path.expanduser(match[2]))  # noqa: PTH111, never raises
    return files


class _Delivery:
    """One user's file. ``failure`` is ``None`` once the file has been written."""

    def __init__(self, source: Path, folder: Path, overwrite: bool) -> None:
        self.source, self.target, self._overwrite = source, folder / source.name, overwrite
        try:
            with source.open("rb") as file:
                content = file.read(_MOST_MIB * 2**20 + 1)
        except OSError as error:
            raise InputError(
                f"--send {source}: {error.strerror}; give the path of a file"
            ) from None
        if len(content) > _MOST_MIB * 2**20:
            raise InputError(f"--send {source} is over the limit of {_MOST_MIB} MiB; split it")
        self.queue, self._reassembler = ArqQueue(content), Reassembler()
        self.failure: str | None = _UNFINISHED

    def check_target(self) -> None:
        if self.target.is_dir():
            raise InputError(f"{self.target} is a folder; move it, or choose another --out")
        prepare_folder(self.target.parent.parent, [], overwrite=self._overwrite)
        prepare_folder(self.target.parent, [self.target], overwrite=self._overwrite)

    def receive(self, score: FrameScore, adaptive: bool) -> None:
        """Take the codewords of one frame. Then write the file, or give it up, if it is time to."""
        for data in score.delivered:
            self.queue.acknowledge(self._reassembler.take(data))
        if self.queue.acknowledged == self.queue.total:
            self.failure = self._write()
        elif self.queue.tries >= MOST_TRIES:
            self.failure = _why_given_up(score, adaptive)

    def result(self, user: int) -> FileResult:
        return FileResult(
            user=user + 1,
            source=_text(self.source),
            path=None if self.failure else _text(self.target),
            size_bytes=self.queue.length,
            blocks_resent=self.queue.resent,
            lost_bytes=self.queue.lost_bytes(),
            failure=self.failure,
        )

    def _write(self) -> str | None:
        """Put the file in its place in one step, or return the reason for failing."""
        content = self._reassembler.content()
        if content is None:
            return "a wrong codeword passed its CRC, and the file fails its SHA-256; send it again"
        try:
            self.check_target()
            write_whole(self.target, content)
        except (InputError, OSError) as error:
            return _text(error)
        return None


class Transfer:
    """Files on their way. Bad requests are refused here, before any radio is opened.

    Args:
        files: The file for each user, counted from 1. It arrives as ``folder/user1/NAME``.

    Attributes:
        scenario: The one that was given, with the code switched on.
    """

    def __init__(
        self, scenario: Scenario, files: Mapping[int, str | Path], folder: Path, overwrite: bool
    ) -> None:
        self.scenario = load_scenario(scenario, {"link.code": "ldpc"})
        self._adaptive = is_adaptive(scenario)
        if not self._adaptive:
            codeword_data_bits(self.scenario, LEAST_CODEWORD_BITS)
        weights = sum_weights(scenario)
        self._deliveries: dict[int, _Delivery] = {}
        for user, source in sorted(files.items()):
            if not 1 <= user <= scenario.array.users:
                raise InputError(
                    f"--send {user}={source}: there is no user {user}; "
                    f"this scenario has users 1 to {scenario.array.users}"
                )
            if weights is not None and not weights[user - 1]:
                raise InputError(
                    f"--send {user}={source}: adaptive.weights gives user {user} a weight of 0, "
                    "so it is sent nothing; give it a weight above 0"
                )
            self._deliveries[user - 1] = _Delivery(Path(source), folder / f"user{user}", overwrite)
        for delivery in self._deliveries.values():
            delivery.check_target()

    @property
    def unfinished(self) -> list[int]:
        """The users whose files have been neither written nor given up."""
        return [user for user, each in self._deliveries.items() if each.failure == _UNFINISHED]

    def progress(self) -> tuple[int, int]:
        """The bytes that have arrived, and the bytes in all."""
        queues = [delivery.queue for delivery in self._deliveries.values()]
        return sum(queue.acknowledged for queue in queues), sum(queue.total for queue in queues)

    def step(self, link: Link) -> list[FrameScore]:
        """Send the next frame. Users with nothing to receive get zeros, unless the link adapts."""
        users = self.unfinished
        link.transmitter.serve_only(users)
        _, description = link.design()
        streams = range(len(description.owners))
        data = [np.zeros(data_shape(description, stream), np.uint8) for stream in streams]
        for user in users:
            queue = self._deliveries[user].queue
            rows = [row for stream in description.streams_of(user) for row in data[stream]]
            for row, segment in zip(rows, queue.next_frame([*map(len, rows)]), strict=True):
                row[:] = segment
            # A frame in which the scheme serves only other users does not count as a try.
            others_turn = self._adaptive and not rows and description.weights.any()
            if not others_turn:
                queue.tries += 1
        scores = link.step(data)
        for user in users:
            self._deliveries[user].receive(scores[user], self._adaptive)
        return scores

    def files(self) -> list[FileResult]:
        """The state of each file."""
        return [delivery.result(user) for user, delivery in self._deliveries.items()]


def not_delivered(file: FileResult) -> str:
    """The message for a file that failed, with the bytes that were lost."""
    text = f"{file.source} was not delivered to user {file.user}"
    if file.lost_bytes:
        shown = [f"{start}–{end - 1}" for start, end in file.lost_bytes[:_SPANS_SHOWN]]
        if len(file.lost_bytes) > _SPANS_SHOWN:
            shown.append("and more")
        lost = sum(end - start for start, end in file.lost_bytes)
        text += f", who lacks {lost} of its {file.size_bytes} bytes ({', '.join(shown)})"
    return f"{text}: {file.failure}"


def _why_given_up(score: FrameScore, adaptive: bool) -> str:
    if adaptive:
        return f"no rate got through in {MOST_TRIES} frames; raise the SNR"
    if score.status == "not served":
        remedy = "raise pattern.min_rate, or choose another pattern.power"
        return f"the power policy gave this user nothing for {MOST_TRIES} frames; {remedy}"
    remedy = "lower link.code_rate or link.modulation, or raise the SNR"
    return f"a codeword failed in {MOST_TRIES} frames; {remedy}"


def _text(named: Path | Exception) -> str:
    """A path, or a message with one, as JSON can hold it even if its bytes are not UTF-8."""
    return os.fsencode(str(named)).decode(errors="backslashreplace")
