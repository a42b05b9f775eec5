"""The transmitter of a link: from what it knows of the channels to a plan for the next frames."""

from collections.abc import Collection

from baseband.arrays import Complex, Mask, Real
from baseband.link.adaptation import AdaptiveTransmitter
from baseband.notices import Notice
from baseband.precoding.plan import TransmitPlan
from baseband.precoding.steering import reached_entries
from baseband.precoding.transmitter import feasible_plan
from baseband.scenario.parts import policy_of
from baseband.scenario.schema import Scenario, is_adaptive, layout_of


class FixedTransmitter:
    """Sends the scenario's pattern at the scenario's rates, and ignores acknowledgements.

    ``AdaptiveTransmitter`` has the same members. Call ``plan`` at each sounding, and
    ``acknowledge`` and ``report`` after each frame. Users count from 0.

    Attributes:
        chooses_rates: Whether its plans choose the rates and the decoders, not the scenario.
        without_sounding: What happens to a user who misses soundings, for a warning.
        frame_layout: The layout of the frames that carry the latest plan.
    """

    chooses_rates = False
    without_sounding = "beams were formed without its current channel"

    def __init__(self, scenario: Scenario) -> None:
        self.frame_layout = layout_of(scenario)
        self._policy = policy_of(scenario)

    def plan(self, channels: Complex, errors: Real) -> TransmitPlan:
        """The plan until the next sounding, as a batch of one.

        Args:
            channels: ``[carriers, users, rx, tx]`` over the noise deviation.
            errors: ``[users]``, the variance of their error. It is infinite for a user who
                missed the sounding, and whose channel is therefore an old one.
        """
        return feasible_plan(channels[None], self._policy)

    def acknowledge(self, user: int, sent: float, passed: float, bits: int) -> None:
        """Of ``sent`` codewords, ``passed`` passed their CRC at a user, with ``bits`` of data."""

    def report(self, user: int, estimates: Complex, errors: Real) -> None:
        """Take the ``G F`` that a user estimated in a data frame of the latest plan.

        Args:
            estimates: ``[times, carriers, rx, beams]`` over the noise deviation, on the carriers
                that ``plan`` was given. A frame with repeated pilots has several times.
            errors: ``[beams]``, the variance of their error.
        """

    def serve_only(self, users: Collection[int]) -> None:
        """From now on only these users have data to receive."""

    def nulled(self, channels: Complex, plan: TransmitPlan) -> Mask | None:
        """``[beams, users]``, where a beam has a null at a user, if that is known."""
        return ~reached_entries(channels[None] @ plan.beams[:, :, None], plan.beams)[0]

    def margins_db(self) -> list[float] | None:
        """The margin that each user last had, if there are margins."""
        return None

    def warnings(self) -> list[Notice]:
        """The problems that the acknowledgements and reports show."""
        return []


Transmitter = FixedTransmitter | AdaptiveTransmitter


def transmitter_of(scenario: Scenario) -> Transmitter:
    """A new transmitter of the kind that ``adaptive.scheme`` asks for."""
    return AdaptiveTransmitter(scenario) if is_adaptive(scenario) else FixedTransmitter(scenario)
