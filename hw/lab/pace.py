"""How long a virtual board takes to answer, and how many commands it gets."""

import time
from collections import Counter
from dataclasses import dataclass, field


@dataclass
class Pace:
    """The delays of one board's link. By default there are none.

    The lab computes an answer during its delay, so only longer computing adds time.

    Attributes:
        command_s: The round trip of every command.
        buffer_s: What a new buffer adds. It is spent on the buffer's first samples, which the lab
            then has that much longer to compute.
        byte_s: What each byte of samples adds.
        commands: How often each command was answered.
        computing_s: The total time by which the lab's computing took longer than the delays.
    """

    command_s: float = 0.0
    buffer_s: float = 0.0
    byte_s: float = 0.0
    commands: Counter[str] = field(default_factory=Counter)
    computing_s: float = 0.0
    _owed_s: float = 0.0

    def wait(self, command: str, sample_bytes: int, asked_s: float) -> None:
        """Hold back the answer to a command that came at ``asked_s``, by ``time.perf_counter``."""
        self.commands[command] += 1
        delay_s = self.command_s + sample_bytes * self.byte_s
        if command == "OPEN":
            self._owed_s += self.buffer_s
        elif sample_bytes:
            delay_s, self._owed_s = delay_s + self._owed_s, 0.0
        left_s = asked_s + delay_s - time.perf_counter()
        if left_s > 0:
            time.sleep(left_s)
        else:
            self.computing_s -= left_s
