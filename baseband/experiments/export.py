"""The transmit waveform as files, for another program to play in a loop."""

from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import numpy as np

from baseband.acquisition.manifest import (
    MAX_EXPORT_FRAMES,
    SegmentKeys,
    frame_annotation,
    global_entry,
    stored,
)
from baseband.arrays import Complex
from baseband.capture.sigmf_writer import SigmfWriter, pair_paths
from baseband.errors import InputError
from baseband.experiments.results import Result, Row
from baseband.files import claimed_folder
from baseband.link.payload import known_payload, run_tag
from baseband.link.transmit import transmit
from baseband.notices import Notice, notice, sentences
from baseband.precoding.transmitter import open_loop_plan
from baseband.scenario.checks import MAX_FRAME_VALUES, check_link
from baseband.scenario.key_use import KeyUse, Usage, as_fixed_link
from baseband.scenario.loading import ScenarioSource, load_scenario
from baseband.scenario.parts import policy_of
from baseband.scenario.schema import Scenario, layout_of, value_of, with_values
from baseband.waveform.description import FrameDescription
from baseband.waveform.header import TAG_BITS, FrameHeader
from baseband.waveform.modulator import dac_scale

EXPORT_NAME = "tx"
EXPORT_BACKEND = {"name": "export", "emulated": False}

_SMALL_FIFO_SAMPLES = 262_144
_DAC_FULL_SCALE = 2**15 - 1

_NEEDS_SOUNDING = (
    '{key} = "{given}" needs a sounded channel, which playback does not have; '
    'the export uses "{used}"'
)
_UNSTEERED = (
    "no beam is steered: {where}beams 1 to {beams} are sent from ports 1 to {beams}. Each user "
    "must separate them, so expect a higher BER than from `pdma run`"
)
_TOO_LONG = (
    "the loop has over {samples} samples, which the TX FIFO of an ADRV9009 may not hold; for that "
    "board use fewer --frames"
)


def _key_uses(scenario: Scenario) -> Iterator[KeyUse]:
    yield KeyUse(["channel", "impairments"], "on an export, which passes through no channel")
    sounded = [
        "pattern.beamformer",
        "link.csi",
        "link.csi_error_db",
        "link.feedback_delay_s",
        "waveform.sounding_interval",
    ]
    yield KeyUse(sounded, "on an export, which has no sounding")
    used = ["radio.carrier_hz", "radio.sample_rate_hz", "radio.tx_fifo_samples"]
    yield KeyUse(["radio"], "on an export, which drives no radio", used)


USAGE = Usage([], _key_uses)


class ExportResult(Result):
    """The result of ``export_waveform``.

    Attributes:
        samples: The length of the loop on each port.
        files: What was written. The first is the description that decoding needs.
    """

    kind: Literal["export"] = "export"
    samples: int
    files: list[str]

    def rows(self) -> list[Row]:
        """One row for each file."""
        return [{"path": path, "samples": self.samples} for path in self.files]


def export_waveform(
    scenario: ScenarioSource, folder: str | Path, *, frames: int = 8, overwrite: bool = False
) -> ExportResult:
    """Write a loop of data frames, and the description with which to decode recordings of it.

    No channel is known, so beam ``n`` is sent from port ``n``, with fixed powers.

    Args:
        scenario: Anything that ``load_scenario`` takes.
        folder: Where to write the files. Their names start with ``tx``.
        frames: The frames in the loop, each with its own number and payload.
        overwrite: Replace an earlier export in ``folder``.
    """
    from scipy.io import savemat  # slow to import

    scenario, warnings = _open_loop(as_fixed_link(load_scenario(scenario)), frames)
    layout, base = layout_of(scenario), Path(folder) / EXPORT_NAME
    data_path, meta_path = pair_paths(base)
    ci16_path, mat_path = base.with_suffix(".ci16"), base.with_suffix(".mat")
    port_paths = [base.with_suffix(f".port{port + 1}.cf32") for port in range(layout.tx_ports)]
    paths = [meta_path, data_path, ci16_path, mat_path, *port_paths]
    replaced = paths + sorted(base.parent.glob(f"{EXPORT_NAME}.port[0-9]*.cf32"))
    # The tag differs from that of a run, which has other weights, and from that of a loop of
    # another length, which numbers its frames differently.
    tag = (run_tag(scenario) + frames) % 2**TAG_BITS
    headers = [FrameHeader(sounding=False, number=number, tag=tag) for number in range(frames)]

    with claimed_folder(base.parent, replaced, overwrite=overwrite):
        samples, description = _loop(scenario, headers)
        parts = samples.view(np.float32)
        clipped = float((np.abs(parts) > 1).mean())
        np.clip(parts, -1, 1, out=parts)
        for path in replaced:
            path.unlink(missing_ok=True)
        _write_sigmf(base, samples, scenario, description, headers)
        # The same samples for iio_writedev, for MATLAB and for GNU Radio's file source
        interleaved = np.ascontiguousarray(samples.T).view(np.float32)
        ci16_path.write_bytes(np.rint(interleaved * _DAC_FULL_SCALE).astype("<i2").tobytes())
        savemat(mat_path, {"tx": samples.T, "fs": scenario.radio.sample_rate_hz})
        for path, port in zip(port_paths, samples, strict=True):
            path.write_bytes(port.astype("<c8").tobytes())
    if clipped > 5e-4:
        text = "{share:.2%} of I and Q values are clipped; raise waveform.backoff_db"
        warnings.append(notice("export-clipped", text, share=clipped))
    return ExportResult(
        seed=scenario.seed,
        scenario=scenario,
        warnings=sentences(warnings),
        samples=samples.shape[1],
        files=[str(path) for path in paths],
    )


def _open_loop(wanted: Scenario, frames: int) -> tuple[Scenario, list[Notice]]:
    """The nearest scenario that needs no sounding, and warnings."""
    layout = layout_of(wanted)
    if layout.beams > layout.tx_ports:
        raise InputError(
            f"an export needs one port for each of its {layout.beams} beams, and there are "
            f"{layout.tx_ports}; raise array.tx_antennas"
        )
    most = min(MAX_EXPORT_FRAMES, MAX_FRAME_VALUES // (layout.length() * layout.tx_ports))
    if not 1 <= frames <= most:
        raise InputError(
            f"--frames is {frames}, and a loop of this scenario holds up to {most}; give from 1 "
            "to that many, or lower waveform.symbols"
        )
    changes = {"link.csi": "estimated", "link.frames": frames, "waveform.sounding_interval": 1}
    needed = {"pattern.order": "listed"}
    if wanted.array.clusters > 1:
        needed["array.grouping"] = "listed"
    if policy_of(wanted).power.powers is None:
        needed = {"pattern.power": "fixed-ratio"} | needed
    scenario = load_scenario(wanted, needed | changes)
    warnings = [
        notice("needs-sounding", _NEEDS_SOUNDING, key=key, given=value_of(wanted, key), used=used)
        for key, used in needed.items()
        if value_of(wanted, key) != used
    ]
    if layout.beams > 1:
        clusters = wanted.array.clusters
        where, beams = "in each cluster, " if clusters > 1 else "", layout.beams // clusters
        warnings.append(notice("export-unsteered", _UNSTEERED, where=where, beams=beams))
    fifo_samples = wanted.radio.tx_fifo_samples or _SMALL_FIFO_SAMPLES
    if frames * layout.length() > fifo_samples:
        warnings.append(notice("export-too-long", _TOO_LONG, samples=fifo_samples))
    warnings += check_link(scenario, steered=False)
    warnings += USAGE.warnings(with_values(wanted, needed))
    return scenario, warnings


def _loop(scenario: Scenario, headers: list[FrameHeader]) -> tuple[Complex, FrameDescription]:
    """The samples ``[tx_ports, count]``, with 1 as the DAC's full scale, and their description."""
    layout = layout_of(scenario)
    plan = open_loop_plan(policy_of(scenario), len(layout.data), layout.tx_ports)
    description, frames = FrameDescription.of_plan(plan, layout), []
    for header in headers:
        payload = known_payload(scenario.seed, description, header.number)
        frames.append(transmit(payload, plan.beams[0], description, header))
    samples = np.ascontiguousarray(np.concatenate(frames, axis=1), np.complex64)
    parts = samples.view(np.float32)
    parts *= dac_scale(layout, scenario.waveform.backoff_db)
    return samples, description


def _write_sigmf(
    base: Path,
    samples: Complex,
    scenario: Scenario,
    description: FrameDescription,
    headers: list[FrameHeader],
) -> None:
    global_keys = {
        "core:datatype": "cf32_le",
        "core:num_channels": len(samples),
        "core:description": "A PDMA transmit waveform to play in a loop, one channel for each port",
        **global_entry(scenario, headers[0].tag, EXPORT_BACKEND, loop_frames=len(headers)),
    }
    keys = SegmentKeys(sample_count=samples.shape[1], description=stored(description))
    segment = {"core:sample_start": 0, "core:frequency": scenario.radio.carrier_hz} | keys.entry()
    length = description.layout.length()
    marks = [frame_annotation(each.number * length, length, each) for each in headers]
    with SigmfWriter(base, global_keys) as writer:
        writer.append(samples, [segment], marks)
