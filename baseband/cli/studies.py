"""What the commands that run a study share: resuming, progress, and the output."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from baseband.cli.options import write_page
from baseband.errors import RunError
from baseband.notices import sentences
from baseband.report.terminal import ending_with, print_line, print_warnings, progress_callback
from hw.errors import RadioError

if TYPE_CHECKING:
    from baseband.study.engine import Study


@dataclass(frozen=True)
class StudyCommand:
    """The options of a command that say where a study runs, and where its result goes."""

    workers: int | None
    scheduler: str | None = None
    out: Path | None = None
    overwrite: bool = False
    report: Path | None = None
    as_json: bool = False

    def run(self, study: "Study[Any, Any]") -> None:
        """Resume and run the study, and print its result however it ends."""
        early_warnings = sentences(study.warnings)
        print_warnings(early_warnings)
        with self._checkpoint(study) as checkpoint:
            stop_reason, status = self._finish(study, checkpoint)
            result = study.partial_result(stop_reason) if stop_reason else study.result()
            failure = stop_reason or study.failure()
            warnings = result.warnings if result else []
            with ending_with([w for w in warnings if w not in (*early_warnings, failure)], failure):
                if result is not None:
                    self._write_and_print(result)
        if self.out is None and not stop_reason:
            with suppress(OSError):
                checkpoint.unlink()
        if failure:
            raise typer.Exit(status)

    @contextmanager
    def _checkpoint(self, study: "Study[Any, Any]") -> Iterator[Path]:
        """Claim the folder of ``--out``. A study may replace the files beside its checkpoint."""
        from baseband.files import claimed_folder
        from baseband.report.files import study_paths

        if self.out is None:
            yield _cache_folder() / f"{study.kind}-{study.digest}.json"
            return
        checkpoint = self.out / f"{study.kind}-checkpoint.json"
        paths = [checkpoint, *study_paths(study.kind, self.out)]
        with claimed_folder(self.out, paths, overwrite=self.overwrite or checkpoint.exists()):
            yield checkpoint

    def _finish(self, study: "Study[Any, Any]", checkpoint: Path) -> tuple[str | None, int]:
        """Run the study. Return why it stopped early, if it did, and a failure's exit status."""
        from baseband.study.engine import Workers

        if not self.overwrite:
            study.resume(checkpoint)
        done, total = study.progress()
        if done:
            state = (
                "this study was finished" if done == total else f"resuming at {done / total:.0%}"
            )
            print_line(f"{state}; --overwrite starts again", stderr=True)
        try:
            with progress_callback(study.kind, done, total) as progress:
                study.run(Workers(self.workers, self.scheduler), checkpoint, progress)
        except (RadioError, RunError, KeyboardInterrupt) as error:
            if not study.progress()[0]:
                raise
            again = "The same command without --overwrite" if self.overwrite else "The same command"
            if isinstance(error, KeyboardInterrupt):
                return f"interrupted. {again} resumes the study", 130
            return f"{error}. {again} resumes the study", 1
        return None, 1

    def _write_and_print(self, result: Any) -> None:
        from baseband.report.files import write_study
        from baseband.report.summary import print_result

        try:  # the files first, because a closed pipe ends the printing
            written = write_study(result, self.out) if self.out else []
            write_page(result, self.report)
        finally:
            if self.as_json:
                print(result.to_json())
            else:
                print_result(result)
        if written:
            names = ", ".join(path.name for path in written)
            print_line(f"wrote {names} in {self.out}", stderr=True)


def _cache_folder() -> Path:
    """Where a study without ``--out`` keeps its checkpoint until it is done."""
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    folder = Path(cache, "lsa-pdma")
    with suppress(OSError):  # the study then warns that it could not save
        folder.mkdir(parents=True, exist_ok=True)
    return folder
