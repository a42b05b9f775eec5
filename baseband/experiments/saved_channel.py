"""``--save-channel``: the sounded channels, as a file that ``channel.path`` replays."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from baseband.arrays import Complex, squared
from baseband.errors import InputError, RunError
from baseband.files import prepare_file, replacing
from baseband.notices import Notice, notice
from baseband.scenario.schema import Scenario, layout_of
from baseband.waveform.demodulator import Sounding
from hw.channels.channel_file import CHANNEL_FORMAT

_MOST_BYTES = 2**28
_LEFT_OUT = (
    "{path} lacks {count} sounding(s) that a user missed, which are usually the deepest fades, so "
    "a replay is better than the real channel; sound at a higher SNR"
)
_FULL = "{path} holds the first {count} soundings, which fill its 256 MiB"


class ChannelSaver:
    """Gathers soundings, and writes them at the end. A bad path is refused at once."""

    def __init__(self, path: str | Path, *, overwrite: bool) -> None:
        self.path = Path(path)
        self._overwrite = overwrite
        self._prepare()
        self._responses: list[Complex] = []
        self._error = 0.0
        self._missed = self._surplus = 0
        self.written = False

    def add(self, users: Sequence[Sounding | None]) -> None:
        """One sounding at every user. It is left out if any of them missed it."""
        found = [each for each in users if each is not None]
        if self._responses and len(self._responses) * self._responses[0].nbytes > _MOST_BYTES:
            self._surplus += 1
        elif len(found) < len(users):
            self._missed += 1
        else:
            channels = np.array([each.channel for each in found], dtype=np.complex64)
            self._responses.append(channels.transpose(0, 2, 3, 1))
            self._error += float(np.mean([each.error for each in found]))

    def write(self, scenario: Scenario) -> list[Notice]:
        """Write the file, and return warnings.

        Raises:
            RunError: There was nothing to write, or it could not be written.
        """
        path = self.path
        if not self._responses:
            raise RunError(f"{path} was not written: no sounding reached every user")
        response, layout = np.array(self._responses), layout_of(scenario)
        power = float(squared(response).mean(dtype=np.float64))
        snr = max(power - self._error / len(response), 1e-3)
        try:
            self._prepare()
            with replacing(path) as file:
                np.savez(
                    file,
                    format=CHANNEL_FORMAT,
                    response=response / np.float32(power**0.5),
                    frequency_hz=layout.carriers * scenario.radio.sample_rate_hz / layout.fft_size,
                    snr_db=10 * np.log10(snr),
                )
        except (InputError, OSError) as error:
            raise RunError(f"{path} was not written: {error}") from None
        self.written = True
        warnings = []
        if self._missed:
            warnings.append(notice("soundings-left-out", _LEFT_OUT, path=path, count=self._missed))
        if self._surplus:
            warnings.append(notice("channel-file-full", _FULL, path=path, count=len(response)))
        return warnings

    def _prepare(self) -> None:
        prepare_file(self.path, ".npz", "a saved channel", overwrite=self._overwrite)
