"""A bus on a UNIX socket, which needs no privileges.

The first member to arrive listens at the path and passes frames between the others; if it leaves, another takes
over. Stream sockets with a backlog are used because datagram queues overflow in a few milliseconds of stall.
"""

import contextlib
import fcntl
import os
import select
import socket
import stat
import struct
import time
from collections import deque
from dataclasses import dataclass, field

from processbus.errors import LinkError
from processbus.ethernet import MAX_FRAME, Batch
from processbus.links.base import Link

_PREFIX = struct.Struct("=Hq")  # length and time of sending
_MAX_BACKLOG = 4 << 20
_PARTING_S = 1.0  # for which one that leaves waits on a member that takes nothing


@dataclass
class _Peer:
    connection: socket.socket
    unread: bytearray = field(default_factory=bytearray)
    unsent: bytearray = field(default_factory=bytearray)


class UnixLink(Link):
    def __init__(self, path: str) -> None:
        self._path = path
        self._listener: socket.socket | None = None
        self._peers: dict[socket.socket, _Peer] = {}
        self._arrived: deque[tuple[int, bytes]] = deque()
        self.address = 0x020000000000 | os.getpid()
        try:
            if os.path.lexists(path) and not stat.S_ISSOCK(os.lstat(path).st_mode):
                raise LinkError(f"unix:{path}: this is a file, not a socket; choose another path")
            self._join()
        except OSError as error:
            raise LinkError(f"unix:{path}: {error.strerror or error}; use a short path in a writable folder") from None

    def _join(self) -> None:
        folder = os.open(os.path.dirname(self._path) or ".", os.O_RDONLY)
        member = socket.socket(socket.AF_UNIX)
        try:
            fcntl.flock(folder, fcntl.LOCK_EX)  # or two that start together would both listen
            try:
                member.connect(self._path)
                self._add(member)
            except (FileNotFoundError, ConnectionRefusedError):
                with contextlib.suppress(FileNotFoundError):
                    os.unlink(self._path)
                member.bind(self._path)
                member.listen()
                member.setblocking(False)
                self._listener = member
        except OSError:
            member.close()
            raise
        finally:
            os.close(folder)

    def _add(self, connection: socket.socket) -> None:
        connection.setblocking(False)
        self._peers[connection] = _Peer(connection)

    def _drop(self, peer: _Peer) -> None:
        self._peers.pop(peer.connection, None)
        peer.connection.close()

    def _flush(self, peer: _Peer) -> None:
        try:
            del peer.unsent[: peer.connection.send(peer.unsent)]
        except BlockingIOError:
            return
        except OSError:
            peer.unsent.clear()  # reading finds that it has left, after the frames it sent before

    def _queue(self, packet: bytes, sender: _Peer | None = None) -> None:
        for peer in self._peers.values():
            if len(peer.unsent) > _MAX_BACKLOG:
                self.send_errors += 1
            elif peer is not sender:
                peer.unsent += packet
                self._flush(peer)

    def _read(self, peer: _Peer) -> None:
        try:
            data = peer.connection.recv(1 << 16)
        except OSError:
            data = b""
        peer.unread += data
        while len(peer.unread) >= _PREFIX.size:
            length, time_ns = _PREFIX.unpack_from(peer.unread)
            if len(peer.unread) < _PREFIX.size + length:
                break
            packet = bytes(peer.unread[: _PREFIX.size + length])
            del peer.unread[: len(packet)]
            self._arrived.append((time_ns, packet[_PREFIX.size :][:MAX_FRAME]))
            self._queue(packet, peer)
        if not data:
            self._drop(peer)

    def _exchange(self, timeout_s: float) -> None:
        if not self._listener and not self._peers:
            with contextlib.suppress(OSError):
                self._join()
        readers = [*self._peers, *filter(None, [self._listener])]
        writers = [peer.connection for peer in self._peers.values() if peer.unsent]
        readable, writable, _ = select.select(readers, writers, [], timeout_s)
        for connection in writable:
            self._flush(self._peers[connection])
        if self._listener in readable:
            with contextlib.suppress(OSError):
                while self._listener:
                    self._add(self._listener.accept()[0])
        for connection in readable:
            if connection in self._peers:
                self._read(self._peers[connection])

    def receive(self, batch: Batch, timeout_s: float) -> int:
        if not self._arrived:
            self._exchange(timeout_s)
        batch.count = 0
        while self._arrived and not batch.full:
            batch.append(*self._arrived.popleft())
        return batch.count

    def send(self, frame: bytes) -> None:
        if not self._peers:
            self._exchange(0)
        self._queue(_PREFIX.pack(len(frame), time.monotonic_ns()) + frame)

    def _hand_over_backlog(self) -> None:
        while behind := [peer.connection for peer in self._peers.values() if peer.unsent]:
            writable = select.select([], behind, [], _PARTING_S)[1]
            if not writable:
                self.send_errors += len(behind)
                return
            for connection in writable:
                self._flush(self._peers[connection])

    def close(self) -> None:
        self._hand_over_backlog()
        if self._listener:
            with contextlib.suppress(OSError):
                os.unlink(self._path)
            self._listener.close()
        for peer in list(self._peers.values()):
            self._drop(peer)
