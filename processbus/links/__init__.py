"""Ways to move frames, behind one interface: a raw socket, a UNIX socket, Scapy, or a capture file."""

import sys
from collections.abc import Sequence

from processbus.errors import LinkError
from processbus.links.base import Link

__all__ = ["Link", "open_link"]


def open_link(
    name: str, groups: Sequence[int] | None = None, ether_types: Sequence[int] | None = None, streams: int = 2
) -> Link:
    """Open `eth1`, `unix:/path/to/bus`, `scapy:Ethernet 2`, or `subnet:198.18.0.0/24` for the interface on it.

    `groups` lists the destination addresses that must be heard, and `ether_types` what to hear (None: SV and GOOSE).
    The receive buffer holds a second of `streams` streams.
    """
    kind, _, rest = name.partition(":")
    if kind == "unix":
        if sys.platform == "win32":
            raise LinkError(f"{name}: Windows has no such bus; use WSL or the containers, or name an interface")
        from processbus.links.unix import UnixLink

        return UnixLink(rest)
    if kind == "scapy" or sys.platform != "linux":
        from processbus.links.portable import ScapyLink

        return ScapyLink(rest if kind == "scapy" else name)
    from processbus.links.raw import RawLink

    return RawLink(name, groups, ether_types, streams)
