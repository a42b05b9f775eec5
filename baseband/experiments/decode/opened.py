"""A recording with its description read and its frames located, ready to be scored."""

from dataclasses import replace
from typing import Any, NoReturn

from baseband.acquisition.acquire import Acquisition, count_frames
from baseband.acquisition.bursts import RecordedBursts, listed_bursts
from baseband.acquisition.findings import finding
from baseband.acquisition.manifest import read_manifest
from baseband.capture.recording import ReadOptions, Recording
from baseband.capture.survey import Mapper, Survey, survey
from baseband.errors import InputError, RunError
from baseband.experiments.decode.groups import FrameSource
from baseband.experiments.decode.request import RECEIVER_KEYS, DecodeRequest
from baseband.link.results import FrameStatus
from baseband.notices import Notice, notice
from baseband.scenario.checks import check_link
from baseband.scenario.parts import policy_of, receiver_of
from baseband.scenario.schema import Scenario, is_adaptive, value_of, with_values
from hw.fields import Plugin

_DESCRIBE = "give --description with the folder that `pdma export` or `pdma run --record` wrote"
_PLUGIN_NOT_LOADED = (
    "the run had {key} = {plugin}, and a recording never loads code, so these counts are those of "
    "{used}; to use the plug-in, name it with --set {key}=..."
)
_OTHER_DETECTOR = (
    "min-ber designed these frames for {designed}, so they are not a fair test of {used}; record "
    "with that detector, or with fixed-ratio power"
)
_EXPORT_ITSELF = "this is an export's own transmit waveform, so the counts do not measure a link"
_DESCRIBED_BY_RUN = (
    "runs of one scenario and seed have the same frame headers but different weights, so the "
    "counts are right only if --description is the same run that was recorded"
)


class Opened:
    """A recording that is ready to be scored, for as long as ``recording`` is open.

    Attributes:
        scenario: The scenario that was sent, with the receiver that the user asked for.
        surveyed: The levels. Those of a run's own recording are added while it is scored.
        backend: What carried the samples, as far as the recording says.
    """

    def __init__(
        self, name: str, recording: Recording, request: DecodeRequest, mapper: Mapper = map
    ) -> None:
        self._recording, metadata = recording, recording.metadata
        self._warnings: list[Notice] = []
        self._cause: str | None = None
        own = read_manifest(metadata) if metadata and metadata.is_ours else None
        self.manifest = manifest = own or request.manifest or self._refuse_undescribed(name)
        self.scenario = self._scenario(request)
        count = manifest.scenario.array.users
        self.users = request.users or list(range(count))
        if max(self.users) >= count:
            raise InputError(f"--user is {max(self.users) + 1}; give one from 1 to {count}")
        own_run = own is not None and not own.looped
        bursts = self._bursts(request.reading) if own_run else None
        self.sources: list[FrameSource] = [bursts] if bursts else []
        self.surveyed = Survey([]) if bursts else survey(recording.samples, mapper)
        if not bursts:
            acquisition = Acquisition(recording, self.surveyed, manifest, request.reading)
            self.sources += acquisition.receivers(self.users, mapper)
            self._warnings += acquisition.findings
            self._cause = acquisition.cause
            if own_run:
                self._warnings.append(finding("samples-moved"))
        self.backend = manifest.keys.backend if own_run else self._backend(own is not None)

    def receivers(self) -> list[FrameSource]:
        """``sources``, with one for each receiver. A run's users are otherwise read together."""
        if isinstance(self.sources[0], RecordedBursts):
            return [replace(self.sources[0], users=[user]) for user in self.users]
        return self.sources

    def warnings(self) -> list[Notice]:
        return self._recording.warnings + self.surveyed.warnings() + self._warnings

    def why_no_frame(self, statuses: set[FrameStatus]) -> str:
        """The message for a recording whose frames all ended in these ``statuses``."""
        _refuse_invalid(self.surveyed)
        if self._cause:
            return f"no frame found: {self._cause}"
        if "missing" in statuses:
            return "no frame found in what is left of the file, which is cut short; copy it again"
        if "broken" in statuses:
            return (
                "no frame found intact: dropped samples or a wrong sample rate broke each one; "
                "record with larger buffers, or at a lower rate"
            )
        if isinstance(self.sources[0], RecordedBursts):
            return "no frame found, as in the live run; record again at a higher SNR"
        return (
            "no frame found; check that the waveform was on the air and inside the recorded band. "
            "Check --sample-rate and --offset, and for a raw file --datatype and --channels"
        )

    def _bursts(self, options: ReadOptions) -> RecordedBursts | None:
        """The bursts of a run's own recording, if its samples are as they were recorded."""
        file, metadata = self._recording.samples, self._recording.metadata
        assert metadata is not None
        same_rate = options.sample_rate_hz in (None, self.scenario.radio.sample_rate_hz)
        if options.offset_hz or not same_rate:
            return None
        surplus, verified = file.count - metadata.listed_samples, bool(self._recording.checksums)
        bursts = listed_bursts(file, self.manifest, self.users, surplus, verified=verified)
        if bursts and surplus > 0:
            self._warnings.append(finding("unlisted-samples", count=surplus))
        return bursts

    def _warn(self, code: str, template: str, **values: Any) -> None:
        self._warnings.append(notice(code, template, **values))

    def _scenario(self, request: DecodeRequest) -> Scenario:
        sent, parts = self.manifest.scenario, dict(request.receiver_parts)
        for key, used in RECEIVER_KEYS.items():
            if isinstance(plugin := value_of(sent, key), Plugin) and key not in parts:
                parts[key] = used
                self._warn(
                    "plugin-not-loaded", _PLUGIN_NOT_LOADED, key=key, plugin=plugin, used=used
                )
        scenario = with_values(sent, parts)
        self._warnings += check_link(scenario, recorded=True, steered=not self.manifest.looped)
        detector, designed = receiver_of(scenario).detector, sent.link.detector
        was_optimised = policy_of(sent).power.searches and not is_adaptive(sent)
        if was_optimised and not detector.joint and detector.name != designed:
            names = {"designed": designed, "used": detector.name}
            self._warn("designed-for-other-detector", _OTHER_DETECTOR, **names)
        return scenario

    def _backend(self, describes_itself: bool) -> dict[str, Any]:
        """The backend of a recording that is not a run's own."""
        manifest, file, sender = self.manifest, self._recording.samples, self.manifest.keys.backend
        as_exported = (manifest.scenario.array.tx_antennas, manifest.frames[0].count)
        same_size = (file.channels, file.count) == as_exported
        if describes_itself and self._recording.checksums and same_size:
            self._warn("export-itself", _EXPORT_ITSELF)
            return sender
        if not manifest.looped:
            self._warn("described-by-run", _DESCRIBED_BY_RUN)
        # The frames of an emulated run can only come from that emulator.
        return sender if sender.get("emulated") else {"name": "unknown", "emulated": False}

    def _refuse_undescribed(self, name: str) -> NoReturn:
        """Without a description nothing can be scored, but frames can still be counted."""
        surveyed = survey(self._recording.samples)
        if frames := count_frames(self._recording, surveyed):
            raise InputError(
                f"it holds {frames} PDMA frame(s), but not their description; {_DESCRIBE}"
            )
        _refuse_invalid(surveyed)
        raise RunError(
            f"{name}: no frame found of the default size and at this rate; if it does hold PDMA "
            f"frames, {_DESCRIBE}"
        )


def _refuse_invalid(surveyed: Survey) -> None:
    if invalid := surveyed.invalid():
        raise InputError(
            f"no frame found, and {invalid}. Check the program that wrote them, and its sample type"
        )
