"""One checkout's side of `coded_receiver.py`: it makes frames, and receives them when asked.

It also runs on release 9331bcd. Requests and replies are lines of JSON.
"""

import json
import sys
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

import baseband
from baseband.coding.codewords import StreamCode
from baseband.link import loop, port
from baseband.link import receive as chain
from baseband.scenario.parts import receiver_of

IN_BATCHES = hasattr(chain, "FoundFrame")  # the release takes one frame in a call
# Each stage has the time of its function, less that of the stages that the function calls.
STAGES = {
    "search": (port, "look_for"),
    "demodulation": (chain, "demodulate_frames" if IN_BATCHES else "demodulate_data"),
    "scrambling": (chain, "stream_codes"),
    "LLRs": (chain, "decode_streams"),
    "LDPC and CRC": (StreamCode, "decode"),
    "encoding again": (StreamCode, "encode"),
    "symbols for EVM": (chain, "detect_in_turn"),
}


class Frames:
    """The bursts in which the users of an emulated link found their data frames."""

    def __init__(self, settings: list[str], count: int) -> None:
        scenario = baseband.load_scenario("pluto-2x3", settings)
        self.receiver = receiver_of(scenario)
        self.rate_hz = scenario.radio.sample_rate_hz
        exchanges = []
        with patch.object(loop.Link, "__init__", _observed_by(exchanges.append)):
            baseband.run_link(scenario, frames=count)
        # One user after another, so that none finds a frame's scrambling in a cache.
        self.bursts = [
            (each.header, each.description, user, each.arrivals[user].burst)
            for user in range(scenario.array.users)
            for each in exchanges
            if each.description
            and len(each.description.streams_of(user))
            and each.arrivals[user].status == "found"
        ]

    def receive(self) -> dict[str, Any]:
        """Receive all of them. Return each one's CPU time, and the totals of what they held."""
        seconds, totals = [], Counter()
        for header, description, user, burst in self.bursts:
            start = time.process_time()
            sync = port.look_for(header, burst, description.layout, fresh=True).sync
            found = burst.samples, sync, description
            if IN_BATCHES:
                (frame,) = chain.receive([chain.FoundFrame(*found)], [[user]], self.receiver)
            else:
                (frame,) = chain.receive(*found, [user], self.receiver)
            seconds.append(time.process_time() - start)
            totals["air_s"] += description.layout.length() / self.rate_hz
            for data, passed in zip(frame.decoded.data, frame.decoded.passed, strict=True):
                totals["codewords"] += len(passed)
                totals["failed"] += int((~passed).sum())
                totals["bits"] += data[passed].size
        return {"seconds": seconds, **totals}

    def profile(self) -> dict[str, float]:
        """The CPU seconds of each stage, as the mean over the frames."""
        spent, running = Counter(), ["the rest"]

        def timed(stage: str, function: Callable[..., Any]) -> Callable[..., Any]:
            def call(*arguments: Any, **keywords: Any) -> Any:
                running.append(stage)
                start = time.process_time()
                result = function(*arguments, **keywords)
                seconds = time.process_time() - start
                spent[running.pop()] += seconds
                spent[running[-1]] -= seconds
                return result

            return call

        with ExitStack() as patches:
            for stage, (owner, name) in STAGES.items():
                patches.enter_context(patch.object(owner, name, timed(stage, getattr(owner, name))))
            total = sum(self.receive()["seconds"])
        spent["the rest"] += total
        return {stage: spent[stage] / len(self.bursts) for stage in [*STAGES, "the rest"]}


def _observed_by(observer: Callable[[loop.Exchange], None]) -> Callable[..., None]:
    """A constructor of ``Link`` that gives it this observer."""
    start = loop.Link.__init__
    return lambda link, scenario, backend, *_, **__: start(link, scenario, backend, observer)


if __name__ == "__main__":
    frames = Frames(sys.argv[2:], int(sys.argv[1]))
    for request in sys.stdin:
        print(json.dumps(getattr(frames, request.strip())()), flush=True)
