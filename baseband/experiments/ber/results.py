"""The result of a BER sweep."""

from typing import Any, Literal

from baseband.experiments.results import Result, Row, user_row
from baseband.records import Record, UserBer
from baseband.study.error_counts import Status, Stop
from baseband.study.grid import grid_columns
from baseband.study.link_study import Level

Method = Literal["counting", "importance"]

_POINT_COLUMNS = (
    "snr_db", "target_snr_db", "tx_gain_db", "vectors", "blocks", "seconds", "stop", "channels",
    "ebn0_db",
)  # fmt: skip


class BerUser(UserBer):
    """One user at one point. A user who was not served, or found no frame, has no BER.

    Attributes:
        theory_ber: The closed form for perfect CSI and ideal radios, where there is one.
        frames_lost: At waveform level, the frames that the BER leaves out.
        snr_db: At waveform level, the SNR that the user measured.
        bler: On a coded link, the block error rate. The codewords of a lost frame count as failed.
        ber_status: With the method ``importance``: an ``"estimate"``, only a ``"bound"``, or an
            ``"unreliable"`` estimate. ``bits`` and ``errors`` then count only the plain draws.
    """

    theory_ber: float | None = None
    frames_found: int | None = None
    frames_lost: int | None = None
    snr_db: float | None = None
    bler: float | None = None
    bler_low: float | None = None
    bler_high: float | None = None
    goodput_bps: float | None = None
    ber_status: Status | None = None


class BerPoint(Record):
    """One SNR of one curve.

    Attributes:
        settings: The curve's value of each key of the grid.
        snr_db: On radios, the users' mean measured SNR, or the target if no frame was found.
        ebn0_db: The point's Eb/N0, in a sweep over Eb/N0.
        blocks: Channel draws; with a code, codewords of each stream; on the waveform, soundings;
            with the method ``importance``, populations.
        channels: For a channel file, how many of its snapshots were used.
        seconds: The time spent on this point, summed over the workers.
        stop: Why the point ended; ``None`` if the sweep was interrupted first.
        target_snr_db: On radios, the SNR that was asked for. ``tx_gain_db`` is the gain used.
    """

    settings: dict[str, Any]
    snr_db: float
    ebn0_db: float | None = None
    vectors: int
    blocks: int
    channels: int | None = None
    seconds: float
    stop: Stop | None
    target_snr_db: float | None = None
    tx_gain_db: float | None = None
    users: list[BerUser]


class BerResult(Result):
    """The result of ``ber_sweep``. Its ``scenario`` is the one before the grid's settings.

    Attributes:
        points: One for each curve and SNR. A point has ``settings``, ``snr_db`` and ``users``. Each
            user has ``ber``, and its 95% interval from ``ber_low`` to ``ber_high``.
        backend: The backend that carried the samples; ``None`` at symbol level.
        max_vectors: The budget of a point. With ``errors`` and ``precision``, it is the stop rule.
        failure: Why the sweep ended early or found no frame; ``None`` if it did neither.
    """

    kind: Literal["ber"] = "ber"
    level: Level
    method: Method = "counting"
    backend: dict[str, Any] | None = None
    max_vectors: int
    errors: int | None
    precision: float | None
    failure: str | None = None
    points: list[BerPoint]

    def rows(self) -> list[Row]:
        """One row for each point and user, with a column for each key of the grid."""
        rows = []
        for point in self.points:
            shared = grid_columns(point.settings)
            shared["level"] = self.level
            shared["csi"] = point.settings.get("link.csi", self.scenario.link.csi)
            shared["method"] = self.method
            figures = {name: getattr(point, name) for name in _POINT_COLUMNS}
            rows += [shared | user_row(figures, user) for user in point.users]
        return rows
