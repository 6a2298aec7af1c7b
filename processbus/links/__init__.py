"""Ways to move frames, behind one interface: a raw socket, a UNIX socket, Scapy, or a capture file."""

import sys
from collections.abc import Sequence

from processbus.links.base import Link

__all__ = ["Link", "open_link"]


def open_link(name: str, groups: Sequence[int] | None = None, ether_types: Sequence[int] | None = None) -> Link:
    """Open `eth1`, `unix:/path/to/bus` or `scapy:Ethernet 2`.

    `groups` lists the destination addresses to join (None: all), and `ether_types` what to hear (None: SV and GOOSE).
    """
    kind, _, rest = name.partition(":")
    if kind == "unix":
        from processbus.links.unix import UnixLink

        return UnixLink(rest)
    if kind == "scapy" or sys.platform != "linux":
        from processbus.links.portable import ScapyLink

        return ScapyLink(rest if kind == "scapy" else name)
    from processbus.links.raw import RawLink

    return RawLink(name, groups, ether_types)
