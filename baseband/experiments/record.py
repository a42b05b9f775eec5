"""Recording a run as SigMF, while it goes on."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from baseband.acquisition.manifest import SegmentKeys, frame_annotation, global_entry, stored
from baseband.arrays import Complex
from baseband.capture.sigmf_writer import SigmfWriter, pair_paths
from baseband.errors import InputError, RunError
from baseband.files import claimed_folder
from baseband.link.loop import Exchange
from baseband.scenario.schema import Scenario, layout_of
from baseband.waveform.description import FrameDescription
from hw.backend import Backend

RECORDING_NAME = "run"

_INT16 = np.iinfo(np.int16)


class Recorder:
    """Writes every user's burst of every frame into one pair of files in ``folder``.

    A run that cannot be recorded is refused here, before any radio is opened. With ``overwrite``,
    the old recording is deleted only when the first new samples arrive.
    """

    def __init__(self, folder: str | Path, scenario: Scenario, *, overwrite: bool = False) -> None:
        if scenario.link.csi == "perfect":
            raise InputError(
                'link.csi = "perfect" uses the true channel, which no recording holds, so decoding '
                'could not repeat the counts; to record, set link.csi = "estimated"'
            )
        self._base = Path(folder) / RECORDING_NAME
        self._overwrite = overwrite
        with self.claim():
            pass
        self._scenario = scenario
        self._layout = layout_of(scenario)
        self._source: tuple[Backend, bool] | None = None
        self._writer: SigmfWriter | None = None
        self._description: FrameDescription | None = None
        self._integers = True
        self._dated = False

    def claim(self) -> AbstractContextManager[None]:
        """The context in which no other run may record here, not even with ``overwrite``."""
        return claimed_folder(self._base.parent, pair_paths(self._base), overwrite=self._overwrite)

    @contextmanager
    def recording(self, scenario: Scenario, backend: Backend, *, fading: bool) -> Iterator[None]:
        """The context in which ``add`` may be called. Its end finishes the files."""
        self._scenario = scenario
        self._source = backend, fading
        try:
            yield
        finally:
            if self._writer is not None:
                self._writer.close()

    def written(self) -> list[Path]:
        return [] if self._writer is None else list(pair_paths(self._base))

    def add(self, exchange: Exchange) -> None:
        """Record one frame. When this returns, the frame survives a kill."""
        samples = np.concatenate([arrival.burst.samples for arrival in exchange.arrivals])
        try:
            if self._writer is None:
                self._writer = self._start(exchange, samples)
            writer = self._writer
            if self._integers and not _are_counts(samples):
                raise RunError("the backend gave samples that are not integer ADC counts")
            segment = self._segment(exchange, writer.count, samples.shape[1])
            writer.append(samples, [segment], self._annotations(exchange, writer.count))
        except (OSError, RunError) as error:
            cause = error.strerror if isinstance(error, OSError) else error
            raise RunError(
                f"recording to {self._base.parent} stopped: {cause}. Every finished frame is "
                "there; record the rest to another folder or disk"
            ) from None
        self._description = exchange.description or self._description

    def _start(self, exchange: Exchange, samples: Complex) -> SigmfWriter:
        assert self._source is not None
        backend, fading = self._source
        facts = backend.describe()
        # A plug-in backend may have no converter.
        self._integers = _are_counts(samples) and all(
            arrival.burst.full_scale > 1 for arrival in exchange.arrivals
        )
        # An emulated run has no dates, so the same seed gives the same bytes.
        self._dated = not facts.get("emulated")
        name = facts.get("name")
        array = self._scenario.array
        header = {
            "core:datatype": "ci16_le" if self._integers else "cf32_le",
            "core:num_channels": len(samples),
            "core:hw": f"{name}" if self._dated else f"{name} (emulated, not over the air)",
            "core:description": (
                f"Bursts received in a PDMA run: {array.rx_antennas} channel(s) for each of "
                f"{array.users} user(s) in turn"
            ),
            **global_entry(self._scenario, exchange.header.tag, facts, fading=fading),
        }
        if self._overwrite:
            for path in reversed(pair_paths(self._base)):
                path.unlink(missing_ok=True)
        return SigmfWriter(self._base, header)

    def _segment(self, exchange: Exchange, start: int, count: int) -> dict[str, Any]:
        description, arrivals = exchange.description, exchange.arrivals
        keys = SegmentKeys.model_validate(
            {
                "sample_count": count,
                "sounding": exchange.header.sounding,
                "number": exchange.header.number,
                "arrival": [arrival.status for arrival in arrivals],
                "full_scale": [arrival.burst.full_scale for arrival in arrivals],
                "gain_db": [arrival.burst.gain_db for arrival in arrivals],
            }
        )
        if description is not None and description is not self._description:
            keys.description = stored(description, adaptive=exchange.chosen_rates)
        core: dict[str, Any] = {
            "core:sample_start": start,
            "core:frequency": self._scenario.radio.carrier_hz,
        }
        if self._dated:
            core["core:datetime"] = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        return core | keys.entry()

    def _annotations(self, exchange: Exchange, start: int) -> list[dict[str, Any]]:
        length = self._layout.length(sounding=exchange.header.sounding)
        annotations = []
        for user, arrival in enumerate(exchange.arrivals, start=1):
            if arrival.sync is not None:
                first = max(arrival.sync.start, 0)
                end = min(arrival.sync.start + length, arrival.burst.samples.shape[1])
                annotation = frame_annotation(start + first, end - first, exchange.header)
                annotations.append(annotation | {"core:comment": f"user {user}"})
        return sorted(annotations, key=lambda annotation: annotation["core:sample_start"])


def _are_counts(samples: Complex) -> bool:
    parts = np.ascontiguousarray(samples, np.complex64).view(np.float32)
    return bool(np.array_equal(parts, np.rint(parts).clip(_INT16.min, _INT16.max)))
