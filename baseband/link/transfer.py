"""``pdma run --send``: a file for each user over the coded link, with lost codewords sent again."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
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
from baseband.link.transmitter import transmitter_of
from baseband.scenario.loading import load_scenario
from baseband.scenario.schema import Scenario, codeword_data_bits, sum_weights

MAX_FILE_BYTES = 2**26

_SPANS_SHOWN = 4


def parse_sends(texts: Iterable[str]) -> dict[int, Path]:
    """``USER=FILE`` texts as a mapping.

    >>> parse_sends(["2=a=b.txt"])[2].name
    'a=b.txt'
    """
    files: dict[int, Path] = {}
    for text in texts:
        match = re.fullmatch(r"\s*([0-9]{1,9})\s*=(.+)", text, re.DOTALL)
        if not match:
            raise InputError(f"--send {text}: write USER=FILE, as in --send 1=picture.png")
        if int(match[1]) in files:
            raise InputError(f"--send names user {int(match[1])} twice; give each user one file")
        files[int(match[1])] = Path(os.path.expanduser(match[2]))  # noqa: PTH111, never raises
    return files


@dataclass
class _Delivery:
    """One user's file. ``failure`` says why it was given up."""

    source: Path
    target: Path
    queue: ArqQueue
    reassembler: Reassembler = field(default_factory=Reassembler)
    written: bool = False
    failure: str | None = None

    @property
    def ended(self) -> bool:
        return self.written or self.failure is not None


class Transfer:
    """Files on their way. All that can be refused is refused here, before any radio is opened.

    The host reaches every radio, so acknowledgements take no air time and are never lost.

    Args:
        files: The file for each user, counted from 1.
        folder: Where they arrive, as ``user1/NAME`` and so on.

    Attributes:
        scenario: The one that was given, with the code switched on.
    """

    def __init__(
        self,
        scenario: Scenario,
        files: Mapping[int, str | Path],
        folder: str | Path,
        *,
        overwrite: bool = False,
    ) -> None:
        self.scenario = load_scenario(scenario, {"link.code": "ldpc"})
        self._fixed_rates = not transmitter_of(self.scenario).chooses_rates
        if self._fixed_rates:
            codeword_data_bits(self.scenario, LEAST_CODEWORD_BITS)
        self._overwrite = overwrite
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
            queue = ArqQueue(_read(Path(source)))
            target = Path(folder) / f"user{user}" / Path(source).name
            self._deliveries[user - 1] = _Delivery(Path(source), target, queue)
        for delivery in self._deliveries.values():
            _check_target(delivery.target, overwrite)

    @property
    def ended(self) -> bool:
        """Whether every file has been written or given up."""
        return all(delivery.ended for delivery in self._deliveries.values())

    def progress(self) -> tuple[int, int]:
        """The bytes that have arrived, and the bytes in all."""
        queues = [delivery.queue for delivery in self._deliveries.values()]
        return sum(queue.acknowledged for queue in queues), sum(queue.total for queue in queues)

    def step(self, link: Link) -> list[FrameScore]:
        """Send the next frame. Users with nothing to receive get zeros, unless the link adapts."""
        active = {user: each for user, each in self._deliveries.items() if not each.ended}
        link.transmitter.serve_only(active)
        _, description = link.design()
        data = [
            np.zeros(data_shape(description, s), np.uint8) for s in range(len(description.owners))
        ]
        for user, delivery in active.items():
            rows = [row for stream in description.streams_of(user) for row in data[stream]]
            segments = delivery.queue.next_frame([len(row) for row in rows])
            for row, segment in zip(rows, segments, strict=True):
                row[:] = segment
            # A scheme may serve others first, and keeps to that plan until the next sounding.
            others_turn = not rows and description.weights.any()
            if self._fixed_rates or not others_turn:
                delivery.queue.tries += 1
        scores = link.step(data)
        for user, delivery in active.items():
            self._receive(delivery, scores[user])
        return scores

    def files(self) -> list[FileResult]:
        """The state of each file."""
        return [
            FileResult(
                user=user + 1,
                source=_text(each.source),
                path=_text(each.target) if each.written else None,
                size_bytes=each.queue.length,
                blocks_resent=each.queue.resent,
                lost_bytes=each.queue.lost_bytes(),
                failure=each.failure if each.ended else "the run ended first; allow more --frames",
            )
            for user, each in self._deliveries.items()
        ]

    def failure(self) -> str | None:
        """What was lost, one line for each file that was not delivered."""
        lines = [
            f"{file.source} was not delivered to user {file.user}{_losses(file)}: {file.failure}"
            for file in self.files()
            if file.failure
        ]
        return "\n".join(lines) or None

    def _receive(self, delivery: _Delivery, score: FrameScore) -> None:
        queue = delivery.queue
        for data in score.delivered:
            queue.acknowledge(delivery.reassembler.take(data))
        if queue.acknowledged == queue.total:
            delivery.failure = self._write(delivery.reassembler.content(), delivery.target)
            delivery.written = delivery.failure is None
        elif queue.tries >= MOST_TRIES:
            delivery.failure = self._why_given_up(score)

    def _why_given_up(self, score: FrameScore) -> str:
        if not self._fixed_rates:
            return f"no rate got through in {MOST_TRIES} frames; raise the SNR"
        if score.status == "not served":
            return (
                f"the power policy gave this user nothing for {MOST_TRIES} frames; raise "
                "pattern.min_rate, or choose another pattern.power"
            )
        return (
            f"a codeword failed in {MOST_TRIES} frames; lower link.code_rate or link.modulation, "
            "or raise the SNR"
        )

    def _write(self, content: bytes | None, target: Path) -> str | None:
        """Put the file in its place in one step, or say why not."""
        if content is None:
            return "a wrong codeword passed its CRC, and the file fails its SHA-256; send it again"
        try:
            _check_target(target, self._overwrite)
            write_whole(target, content)
        except InputError as error:
            return _text(error)
        except OSError as error:
            return f"{_text(target)}: {error.strerror}; choose another --out"
        return None


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"--send {path}: {error.strerror}; give the path of a file") from None
    if len(content) > MAX_FILE_BYTES:
        raise InputError(f"--send {path} is over the limit of {MAX_FILE_BYTES >> 20} MiB; split it")
    return content


def _check_target(target: Path, overwrite: bool) -> None:
    if target.is_dir():
        raise InputError(f"{target} is a folder; move it, or choose another --out")
    prepare_folder(target.parent.parent, [], overwrite=overwrite)
    prepare_folder(target.parent, [target], overwrite=overwrite)


def _text(named: Path | Exception) -> str:
    """A path, or a message with one, as JSON can hold it even if its bytes are not UTF-8."""
    return os.fsencode(str(named)).decode(errors="backslashreplace")


def _losses(file: FileResult) -> str:
    if not file.lost_bytes:
        return ""
    shown = [f"{start}–{end - 1}" for start, end in file.lost_bytes[:_SPANS_SHOWN]]
    if len(file.lost_bytes) > _SPANS_SHOWN:
        shown.append("and more")
    lost = sum(end - start for start, end in file.lost_bytes)
    return f", who lacks {lost} of its {file.size_bytes} bytes ({', '.join(shown)})"
