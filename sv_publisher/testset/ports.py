"""The test set's ways out: a live link, and a capture file."""

import time
from collections.abc import Sequence

from processbus.ethernet import NS, Batch
from processbus.links import Link
from processbus.links.capture import PcapWriter
from processbus.support.kernel import Array
from sv_publisher.bench import LOCAL_ADDRESS
from sv_publisher.export import START
from sv_publisher.live import BLOCK_S, next_second_ns, send

_GIVE_UP_NS = NS // 2  # later than this, catching up would be a flood


class LivePort:
    block_s, shots = BLOCK_S, 3  # one shot may meet a stall of the host

    def __init__(self, links: Sequence[Link]) -> None:
        self._links, self._heard, self.address = links, Batch(), links[0].address
        for link in links:  # so that all is compiled before the first frame is due
            link.send_paced(self._heard, 0, 0, 0)
            link.receive(self._heard, 0)
        self._origin_ns = next_second_ns()

    def exchange(self, batch: Batch, lans: Array, until_s: float) -> list[tuple[float, bytes]]:
        late_ns = time.monotonic_ns() - self._origin_ns - round(until_s * NS)
        if late_ns > _GIVE_UP_NS:
            self._origin_ns += (late_ns // NS + 1) * NS  # whole seconds keep smpCnt true
        send(self._links, batch, lans, self._origin_ns)
        heard = []
        for link in self._links:
            while link.receive(self._heard, 0):
                heard += [((time_ns - self._origin_ns) / NS, frame) for time_ns, frame in self._heard]
                if not self._heard.full:
                    break
        return sorted(heard)

    def restart(self, switch_off: Sequence[str]) -> bool:
        return False


class FilePort:
    """It hears nothing."""

    address, block_s, shots = LOCAL_ADDRESS, 0.5, 1

    def __init__(self, writer: PcapWriter) -> None:
        self._writer = writer

    def exchange(self, batch: Batch, lans: Array, until_s: float) -> list[tuple[float, bytes]]:
        for time_ns, frame in batch:
            self._writer.write(int(START.timestamp()) * NS + time_ns, frame)
        return []

    def restart(self, switch_off: Sequence[str]) -> bool:
        return False
