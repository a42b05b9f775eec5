"""``pdma run``: a link from start to result."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from baseband.errors import InputError, RunError
from baseband.experiments.beam_pattern import beam_pattern
from baseband.experiments.record import Recorder
from baseband.experiments.run_result import RunResult
from baseband.experiments.saved_channel import ChannelSaver
from baseband.link.arrays import FrameArrays, frame_arrays
from baseband.link.bench import Bench
from baseband.link.goals import goal_warnings
from baseband.link.loop import Link
from baseband.link.results import FrameResult, UserResult
from baseband.link.scoreboard import Scoreboard
from baseband.link.scoring import FrameScore, frame_result
from baseband.link.transfer import Transfer, not_delivered
from baseband.notices import Notice, sentences
from baseband.scenario.guarded_backend import GuardedBackend
from baseband.scenario.key_use import Usage, as_coded_link
from baseband.scenario.loading import ScenarioSource, load_scenario
from baseband.scenario.plugins import keeping_fingerprints, plugin_records
from baseband.scenario.schema import Scenario
from baseband.study.partial_results import keeping_results
from hw.backend import Backend

# A run without an end keeps the rows of this many of its latest frames. Its totals cover all.
_ENDLESS_FRAMES_KEPT = 10_000


@dataclass(frozen=True)
class RunFiles:
    """The files that a run reads and writes, as ``run_link`` takes them."""

    record: str | Path | None = None
    send: Mapping[int, str | Path] | None = None
    out: str | Path | None = None
    save_channel: str | Path | None = None
    overwrite: bool = False

    def __post_init__(self) -> None:
        if bool(self.send) != (self.out is not None):
            raise InputError("--send USER=FILE and --out DIR go together; give both")
        if self.send and self.record is not None:
            raise InputError(
                "a recording is scored against the seed's bits, which --send replaces; "
                "leave out --record or --send"
            )


class LinkRun:
    """A run in progress. ``result`` holds all that is done, however the run ended."""

    def __init__(self, scenario: Scenario, bench: Bench, files: RunFiles, *, endless: bool) -> None:
        usage = Usage(["adaptive", "link.frames"], bench.key_uses)
        scenario = usage.ready(as_coded_link(scenario))
        self._transfer = None
        if files.send and files.out is not None:
            self._transfer = Transfer(scenario, files.send, Path(files.out), files.overwrite)
            scenario = self._transfer.scenario
        self.scenario = scenario
        self.warnings = bench.check(scenario) + usage.warnings(scenario)
        kept = _ENDLESS_FRAMES_KEPT * scenario.array.users if endless else None
        self.frames: deque[FrameResult] = deque(maxlen=kept)
        self._recorder = None
        if files.record is not None:
            self._recorder = Recorder(files.record, scenario, overwrite=files.overwrite)
        self._saver = None
        if files.save_channel:
            self._saver = ChannelSaver(files.save_channel, overwrite=files.overwrite)
        self._saver_warnings: list[Notice] = []
        self._beam_pattern = beam_pattern(scenario) if bench.emulated else None
        self._bench = bench
        self._endless = endless
        self._started: tuple[Backend, Link, Scoreboard] | None = None

    @property
    def started(self) -> bool:
        """Whether the backend was opened, so that there is a result."""
        return self._started is not None

    def run(
        self,
        backend: Backend | None = None,
        progress: Callable[[int, int], None] | None = None,
        on_frame: Callable[[FrameArrays], object] | None = None,
    ) -> None:
        """Send the frames. A backend that is given is left silent, but open."""
        with ExitStack() as stack:
            stack.push(self._save_channel)  # last of all, once the radios are silent
            if self._recorder:
                stack.enter_context(self._recorder.claim())
            if backend is None:
                backend = stack.enter_context(self._bench.open(self.scenario))
            else:
                backend = GuardedBackend(backend, f"the backend {type(backend).__name__}")
                stack.callback(backend.stop)
            recorder, saver = self._recorder, self._saver
            on_sounding = saver.add if saver else None
            link = Link(self.scenario, backend, recorder.add if recorder else None, on_sounding)
            if recorder:
                stack.enter_context(recorder.recording(link.scenario, backend, fading=link.fading))
            board = Scoreboard(self.scenario, fading=link.fading, layout=link.layout)
            self._started = backend, link, board
            total, transfer = self.scenario.link.frames, self._transfer
            done = count(1)

            def add(scores: list[FrameScore]) -> None:
                for score in scores:
                    board.add(score)
                    self.frames.append(frame_result(score))
                for score in scores:
                    if on_frame is not None and score.status == "found":
                        on_frame(frame_arrays(score))
                if progress is not None:
                    progress(*(transfer.progress() if transfer else (next(done), total)))

            if transfer is None:
                link.run(None if self._endless else total, add)
                return
            # What a frame carries depends on the acknowledgements of the one before it.
            for _ in count() if self._endless else range(total):
                add(transfer.step(link))
                if not transfer.unfinished:
                    break

    def _save_channel(self, failed: type[BaseException] | None, *_: object) -> None:
        """Keep the soundings however the run ended. Only the first failure is reported."""
        try:
            self._saver_warnings = self._saver.write(self.scenario) if self._saver else []
        except RunError:
            if not failed:
                raise

    def users(self) -> list[UserResult]:
        """Each user's totals so far."""
        return self._started[-1].users() if self._started else []

    def result(self, failure: str | None = None) -> RunResult:
        """The result so far. ``failure`` says why the run ended early, if it did."""
        assert self._started is not None
        backend, link, board = self._started
        users = board.users()
        if failure is None and not any(user.frames_found for user in users):
            failure = _why_no_frame(link, users)
        files = self._transfer.files() if self._transfer else []
        failures = [failure, *(not_delivered(file) for file in files if file.failure)]
        warnings = self.warnings + link.warnings() + board.warnings()
        warnings += self._saver_warnings
        if not self._transfer:
            goodputs_bps = [user.goodput_bps for user in users]
            warnings += goal_warnings(self.scenario, goodputs_bps, link.frames_sent)
        written = self._recorder.written() if self._recorder else []
        written += [self._saver.path] if self._saver and self._saver.written else []
        return RunResult(
            seed=self.scenario.seed,
            scenario=link.scenario,
            plugins=plugin_records(self.scenario),
            warnings=sentences(warnings),
            backend=backend.describe(),
            fading=link.fading,
            failure="\n".join(filter(None, failures)) or None,
            transmission=link.port.transmission(),
            users=users,
            files=files,
            written=[str(path) for path in written],
            margins_db=link.transmitter.margins_db(),
            sounding_age_s=link.sounding_age_s,
            frames=list(self.frames),
            diagnostics=board.diagnostics(),
            beam_pattern=self._beam_pattern,
        )


def _why_no_frame(link: Link, users: list[UserResult]) -> str:
    faults = link.port.faults()
    cause = faults[0] if faults else "raise channel.snr_db, or on radios run `pdma doctor`"
    if link.frames_sent and not any(user.frames_lost for user in users):
        return f"no user's channel could carry any rate; {cause}"
    return f"no frame found by any user; {cause}"


def run_link(
    scenario: ScenarioSource = "paper-3x5",
    *,
    frames: int | None = None,
    backend: Backend | None = None,
    virtual: bool = False,
    record: str | Path | None = None,
    send: Mapping[int, str | Path] | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
    save_channel: str | Path | None = None,
    on_frame: Callable[[FrameArrays], object] | None = None,
) -> RunResult:
    """Send every user's bits through the waveform link, and count their errors.

    Args:
        scenario: Anything that ``load_scenario`` takes.
        frames: The data frames to send, in place of ``link.frames``.
        backend: An open ``hw.Backend`` in place of the one in ``[radio]``. It is left silent.
        virtual: Run the radio backends against the virtual lab.
        record: A folder in which to record every user's samples as SigMF.
        send: A file for each user, counted from 1, to send over the coded link. The run ends
            with the files, or after ``frames``. The result's ``files`` says what arrived.
        out: The folder in which the files arrive.
        overwrite: Replace a recording, a saved channel or a received file that is already there.
        progress: Called after each frame as ``progress(done, total)``, in frames or in bytes sent.
        save_channel: A ``.npz`` file for the sounded channels, which ``channel.path`` replays.
        on_frame: Called with each frame that a user finds, as ``read_frames`` gives it.

    Returns:
        Each user's totals, and a row for each frame and user.

    Raises:
        InputError: The scenario cannot work.
        RunError: The run could not go on. Its ``result`` holds the frames that were done.

    >>> result = run_link("pluto-1x2", frames=2)
    >>> [(user.frames_found, user.errors) for user in result.users]
    [(2, 0), (2, 0)]
    """
    changes = None if frames is None else {"link.frames": frames}
    loaded = load_scenario(scenario, changes)
    files = RunFiles(record, send, out, save_channel, overwrite)
    run = LinkRun(loaded, Bench.of(loaded, virtual), files, endless=bool(send) and frames is None)
    with keeping_fingerprints(run.scenario):
        with keeping_results(lambda cause: run.result(cause) if run.started else None):
            run.run(backend, progress, on_frame)
        return run.result()
