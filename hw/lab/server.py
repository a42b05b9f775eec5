"""The text protocol of iiod 0.x: one connection for control, and one for each open buffer."""

import errno
import socket
import socketserver
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from hw.errors import SettingError
from hw.lab.board import Buffer, VirtualBoard
from hw.lab.cores import Core
from hw.lab.medium import OnAir
from hw.lab.pace import Pace
from hw.lab.tree import IioAttr, IioDevice, refusal
from hw.radios.boards import RX_OVERFLOW, TX_UNDERFLOW

HOST = "127.0.0.1"
_LONGEST_LINE = 1024
_LONGEST_VALUE = 1 << 16
_MOST_KERNEL_BUFFERS = 64
# A late close lasts for a number of requests, not for a time, so it is the same on any host.
_REQUESTS_WHILE_CLOSING = 2


class BoardServer(socketserver.ThreadingTCPServer):
    """Serves one board, on the loopback interface only. ``lock`` guards the whole lab."""

    daemon_threads = True
    allow_reuse_address = sys.platform != "win32"

    def __init__(self, board: VirtualBoard, lock: threading.RLock, port: int) -> None:
        try:
            super().__init__((HOST, port), _Session)
        except (OSError, OverflowError) as error:
            raise SettingError(
                f"the lab cannot listen on {HOST}:{port} ({error}); choose another port, or 0"
            ) from None
        self.uri = f"ip:{HOST}:{self.server_address[1]}"
        self.board = board
        self.lock = lock
        self.pace = Pace()
        self.is_lost = False
        self.last_received: OnAir | None = None
        self.connections: set[socket.socket] = set()
        self._stopping = False
        self._thread = threading.Thread(target=self._serve, name="virtual radio", daemon=True)
        self._thread.start()

    def verify_request(self, *_: object) -> bool:
        return not self.is_lost

    def _serve(self) -> None:
        while not self._stopping:
            self.handle_request()

    def hang_up(self) -> None:
        """Cut every connection, and close the buffers that they held."""
        with self.lock:
            for buffer in list(self.board.buffers.values()):
                self.board.close(buffer)
            for connection in self.connections:
                with suppress(OSError):
                    connection.shutdown(socket.SHUT_RDWR)

    def stop(self) -> None:
        """Stop serving, and free the port."""
        self._stopping = True
        # A connection wakes the thread that waits for one, so that nothing has to poll.
        with suppress(OSError):
            socket.create_connection((HOST, self.server_address[1])).close()
        self._thread.join()
        self.server_close()
        self.hang_up()


class _HangUpError(Exception):
    """Ends a session without an answer."""


class _Session(socketserver.StreamRequestHandler):
    """One connection. A command's method holds the lock, and gives the reply or raises an errno."""

    server: BoardServer
    disable_nagle_algorithm = True

    def handle(self) -> None:
        self._board = self.server.board
        self._buffer: Buffer | None = None
        with self.server.lock:
            self.server.connections.add(self.connection)
        try:
            while line := self.rfile.readline(_LONGEST_LINE):
                if words := line.decode("ascii", "replace").split():
                    asked_s, self._sample_bytes = time.perf_counter(), 0
                    answer = self._answer(*words)
                    self.server.pace.wait(words[0], self._sample_bytes, asked_s)
                    self.wfile.write(answer)
        except (_HangUpError, OSError):
            pass
        finally:
            with self.server.lock:
                self.server.connections.discard(self.connection)
                if self._buffer is not None:
                    self._board.close(self._buffer)

    def _answer(self, command: str, *words: str) -> bytes:
        action = getattr(self, f"_do_{command.lower()}", None)
        try:
            with self.server.lock:
                return _status(-errno.EINVAL) if action is None else action(*words)
        except ConnectionError:
            raise
        except OSError as error:
            return _status(-(error.errno or errno.EIO))
        except (TypeError, ValueError):  # Too few words, too many, or no number.
            return _status(-errno.EINVAL)

    def _do_exit(self) -> bytes:
        raise _HangUpError

    def _do_version(self) -> bytes:
        return b"0.24.virtual\n"

    def _do_print(self) -> bytes:
        return _status(len(self._board.xml)) + self._board.xml + b"\n"

    def _do_timeout(self, milliseconds: str) -> bytes:
        return _status(0 if milliseconds.isdigit() else -errno.EINVAL)

    def _do_set(self, device: str, what: str, count: str) -> bytes:
        if what != "BUFFERS_COUNT" or not 1 <= int(count) <= _MOST_KERNEL_BUFFERS:
            raise refusal()
        core = self._core(device)
        self._board.check_idle(core)
        core.kernel_buffers = int(count)
        return _status(0)

    def _do_gettrig(self, device: str) -> bytes:
        self._device(device)
        raise refusal(errno.ENOENT)

    def _do_read(self, *address: str) -> bytes:
        attr, tx = self._attr(*address, writing=False), self._board.tx
        if attr is tx.register_access and (
            self._board.faults.at("poll") or self._board.underflows()
        ):
            tx.status |= TX_UNDERFLOW
        value = attr.show(attr.value).encode("ascii", "replace") + b"\0"
        return _status(len(value)) + value + b"\n"

    def _do_write(self, *words: str) -> bytes:
        *address, length = words
        if not 0 <= int(length) <= _LONGEST_VALUE:
            raise _HangUpError
        text = self._payload(int(length)).rstrip(b"\0").decode("ascii")
        attr = self._attr(*address, writing=True)
        if address[-1] == "direct_reg_access" or not self._apply_faults("set"):
            attr.write(text)
        return _status(int(length))

    def _do_open(self, device: str, samples: str, mask: str, kind: str = "") -> bytes:
        if self._buffer is not None:
            raise refusal(errno.EBUSY)
        core = self._core(device)
        self._buffer = self._board.open(core, int(samples), int(mask, 16), cyclic=kind == "CYCLIC")
        self._mask = mask
        return _status(0)

    def _do_close(self, device: str) -> bytes:
        buffer = self._open_buffer(device)
        self._board.close(buffer)
        if self._board.faults.at("close"):
            buffer.core.closing = _REQUESTS_WHILE_CLOSING
        self._buffer = None
        return _status(0)

    def _do_writebuf(self, device: str, length: str) -> bytes:
        buffer, size = self._open_buffer(device), int(length)
        if buffer.core is not self._board.tx or not 0 < size <= buffer.size:
            raise refusal()
        self.wfile.write(_status(0))
        data = self._payload(size)
        self._sample_bytes = size
        faults = self._apply_faults("send")
        self._board.push(self._open_buffer(device), data, faults)
        return _status(size)

    def _do_readbuf(self, device: str, length: str) -> bytes:
        buffer, size = self._open_buffer(device), int(length)
        if buffer.core is not self._board.rx or not 0 < size <= buffer.size:
            raise refusal()
        faults = self._apply_faults("receive")
        if "stale" in faults:
            data = self._board.refill(buffer, self.server.last_received)
        else:
            self.server.last_received = buffer.filled[0]
            data = self._board.refill(buffer, interfered="interference" in faults)
        if "dead-receiver" in faults:
            data = bytes(len(data))
        sample_bytes = 2 * len(buffer.parts)
        half = max(size // 2 // sample_bytes, 1) * sample_bytes
        if "overflow" in faults or buffer.core.outruns_dma(len(buffer.parts)):
            # What follows the gap comes from a later moment.
            data = data[:half] + self._board.refill(buffer)[half:]
            buffer.core.status |= RX_OVERFLOW
        data = data[: half if "short-read" in faults else size]
        self._sample_bytes = len(data)
        reply = _status(len(data)) + self._mask.encode() + b"\n" + data
        return reply + _status(0) if len(data) < size else reply

    def _apply_faults(self, event: str) -> set[str]:
        """Apply the faults that end a connection, and return the others."""
        faults = self._board.faults.at(event)
        if faults & {"drop", "restart", "lost"}:
            self.server.is_lost = "lost" in faults
            self.server.hang_up()
            if "restart" in faults:
                self._board.boot()
            raise _HangUpError
        if "stall" in faults:
            # Silent until the client gives up on the buffer.
            self._wait_for(self.rfile.readline, _LONGEST_LINE)
            assert self._buffer is not None
            self._board.close(self._buffer)
            raise _HangUpError
        return faults

    def _wait_for(self, read: Callable[[int], bytes], length: int) -> bytes:
        """Read from the client, and let the rest of the lab go on meanwhile."""
        self.server.lock.release()
        try:
            return read(length)
        finally:
            self.server.lock.acquire()

    def _payload(self, length: int) -> bytes:
        data = self._wait_for(self.rfile.read, length)
        if len(data) < length:
            raise _HangUpError
        return data

    def _device(self, name: str) -> IioDevice:
        for number, device in enumerate(self._board.devices):
            if name in (f"iio:device{number}", device.name):
                return device
        raise refusal(errno.ENODEV)

    def _core(self, name: str) -> Core:
        device = self._device(name)
        if not isinstance(device, Core):
            raise refusal()
        return device

    def _attr(self, device_name: str, *words: str, writing: bool) -> IioAttr:
        *channel, name = words
        device, place = self._device(device_name), " ".join(channel)
        if name not in device.attrs.get(place, {}):
            raise refusal(errno.ENOENT)
        device.check_access(place, name, writing=writing)
        return device.attrs[place][name]

    def _open_buffer(self, device: str) -> Buffer:
        core = self._core(device)
        if self._buffer is None or self._board.buffers.get(core) is not self._buffer:
            raise refusal(errno.EBADF)
        return self._buffer


def _status(number: int) -> bytes:
    return b"%d\n" % number
