"""A Linux packet socket."""

import contextlib
import ctypes
import math
import socket
import struct
import time
from collections.abc import Sequence
from pathlib import Path

from processbus.errors import LinkError
from processbus.ethernet import GOOSE, HSR, STACKED_VLAN, SV, VLAN, Batch
from processbus.links import syscalls
from processbus.links.base import LOOK_EVERY_S, Link
from processbus.links.syscalls import PACKET_AUXDATA, SO_TIMESTAMPNS, SOL_PACKET, Sockets

_ETH_P_ALL = 3
_SO_ATTACH_FILTER, _SO_RCVBUFFORCE = 26, 33
_PACKET_ADD_MEMBERSHIP, _PACKET_STATISTICS = 1, 6
_MULTICAST, _PROMISCUOUS, _ALL_MULTICAST, _UNICAST = range(4)
_SIOCGIFFLAGS, _UP_AND_RUNNING = 0x8913, 0x41
_BYTES_PER_STREAM_SECOND = 4 << 20  # the kernel charges about 800 bytes for each small frame


def _filter(ether_types: Sequence[int]) -> bytes:
    """Classic BPF that passes these EtherTypes, and tags that may hide them."""
    wanted = [*ether_types, HSR, VLAN, STACKED_VLAN]
    program = [(0x28, 0, 0, 12)]
    program += [(0x15, len(wanted) - index, 0, value) for index, value in enumerate(wanted)]
    program += [(0x06, 0, 0, 0), (0x06, 0, 0, 0xFFFF)]
    return b"".join(struct.pack("HBBI", *instruction) for instruction in program)


def interface_on(subnet: str) -> str:
    """A container's interfaces are not always numbered in the same order, but their subnets are known."""
    for line in Path("/proc/net/route").read_text().splitlines()[1:]:
        name, network, *_, mask = line.split()[:8]
        if subnet == f"{socket.inet_ntoa(struct.pack('I', int(network, 16)))}/{int(mask, 16).bit_count()}":
            return name
    raise LinkError(f"no interface is on subnet {subnet}; `ip route` lists those there are")


def _interface_named(name: str) -> str:
    return interface_on(name.removeprefix("subnet:")) if name.startswith("subnet:") else name


class RawLink(Link):
    def __init__(
        self, name: str, groups: Sequence[int] | None, ether_types: Sequence[int] | None, streams: int
    ) -> None:
        self._name, self._groups, self._up, self._next_look = name, groups, True, 0.0
        interface = _interface_named(name)
        self.wanted_buffer = _BYTES_PER_STREAM_SECOND * max(2, streams)
        names = [known for _, known in socket.if_nameindex()]
        if interface not in names:
            raise LinkError(f"interface {interface!r} does not exist; choose one of: {', '.join(names)}")
        try:
            # Protocol 0 hears nothing until the filter is on and the socket is bound.
            self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        except PermissionError:
            raise LinkError(
                f"interface {interface}: a raw socket needs the CAP_NET_RAW capability; run as root, "
                "or give the container cap_add: [NET_RAW]"
            ) from None
        try:
            self._configure(ether_types or (SV, GOOSE))
            self._bind(interface)
        except OSError as error:
            self._socket.close()
            raise LinkError(f"interface {interface}: {error.strerror}; check it with `ip link show`") from None
        self.address = int.from_bytes(self._socket.getsockname()[4][:6]) or self.address
        self.sockets = Sockets.new()
        self.sockets.count, self.sockets.descriptors[0] = 1, self._socket.fileno()
        self._drops = 0

    def _configure(self, ether_types: Sequence[int]) -> None:
        set_option = self._socket.setsockopt
        program = _filter(ether_types)
        held = ctypes.create_string_buffer(program)
        set_option(socket.SOL_SOCKET, _SO_ATTACH_FILTER, struct.pack("HP", len(program) // 8, ctypes.addressof(held)))
        set_option(SOL_PACKET, PACKET_AUXDATA, 1)
        set_option(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        set_option(socket.SOL_SOCKET, socket.SO_RCVTIMEO, struct.pack("ll", 0, 4000))
        set_option(socket.SOL_SOCKET, socket.SO_RCVBUF, self.wanted_buffer)
        with contextlib.suppress(PermissionError):
            set_option(socket.SOL_SOCKET, _SO_RCVBUFFORCE, self.wanted_buffer)
        self.granted_buffer = self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)

    def _bind(self, interface: str) -> None:
        set_option, groups = self._socket.setsockopt, self._groups
        # A socket bound to the SV EtherType would lose the VLAN tag, and miss a publisher on its own interface.
        self._socket.bind((interface, _ETH_P_ALL))
        index = socket.if_nametoindex(interface)
        joins = [(_MULTICAST if group >> 40 & 1 else _UNICAST, group) for group in groups or ()]
        # All multicast besides, so that a stream with a mistyped address can be named.
        for kind, group in [(_PROMISCUOUS if groups is None else _ALL_MULTICAST, 0), *joins]:
            set_option(SOL_PACKET, _PACKET_ADD_MEMBERSHIP, struct.pack("iHH8s", index, kind, 6, group.to_bytes(6)))

    def is_up(self) -> bool:
        import fcntl  # only Linux comes here, but every system imports this module

        if time.monotonic() >= self._next_look:
            self._next_look = time.monotonic() + LOOK_EVERY_S
            try:
                if not self._socket.getsockname()[0]:  # the kernel unbinds it, for good, when the interface goes
                    self._bind(_interface_named(self._name))
                request = struct.pack("16s24x", self._socket.getsockname()[0].encode())
                flags = struct.unpack_from("H", fcntl.ioctl(self._socket, _SIOCGIFFLAGS, request), 16)[0]
                self._up = flags & _UP_AND_RUNNING == _UP_AND_RUNNING
            except (OSError, LinkError):
                self._up = False
        return self._up

    def receive(self, batch: Batch, timeout_s: float) -> int:
        if len(batch.frames) < syscalls.MAX_MESSAGES:
            raise ValueError(f"a raw link needs a batch of at least {syscalls.MAX_MESSAGES} frames")
        batch.count = syscalls.receive(self.sockets, batch.buffer, batch.frames, math.ceil(timeout_s * 1000))
        if not batch.count:
            self.is_up()
        return batch.count

    def send(self, frame: bytes) -> None:
        try:
            self._socket.send(frame, socket.MSG_DONTWAIT)
        except OSError:
            self.send_errors += 1

    def send_paced(self, batch: Batch, first: int, last: int, origin_ns: int) -> None:
        syscalls.send_paced(self.sockets, batch.buffer, batch.frames, first, last, origin_ns)
        self.send_errors += int(self.sockets.send_errors[0])
        self.sockets.send_errors[0] = 0
        self.is_up()

    def drops(self) -> int:
        self._drops += struct.unpack("II", self._socket.getsockopt(SOL_PACKET, _PACKET_STATISTICS, 8))[1]
        return self._drops

    def close(self) -> None:
        self._socket.close()
