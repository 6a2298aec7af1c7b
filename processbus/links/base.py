"""The interface of every link."""

import time
from abc import ABC, abstractmethod
from typing import Self

from processbus.ethernet import NS, Batch

LOOK_EVERY_S = 0.1  # at an interface's state; sooner than a stream counts as lost


class Link(ABC):
    """Opening raises LinkError. After that nothing raises or blocks: what is lost is counted."""

    address = 0x020000000001  # our MAC; locally administered where the link has none
    send_errors = 0

    @abstractmethod
    def receive(self, batch: Batch, timeout_s: float) -> int:
        """Refill the batch with what has arrived, and return the count. Live links stamp the monotonic clock."""

    @abstractmethod
    def send(self, frame: bytes) -> None:
        """Send one frame. A link never hears its own frames."""

    @abstractmethod
    def close(self) -> None: ...

    def send_paced(self, batch: Batch, first: int, last: int, origin_ns: int) -> None:
        """Send each frame when the monotonic clock reaches `origin_ns` plus its time stamp."""
        for index in range(first, last):
            time_ns, frame = batch[index]
            if (early_ns := origin_ns + time_ns - time.monotonic_ns()) > 0:
                time.sleep(early_ns / NS)
            self.send(frame)

    def is_up(self) -> bool:
        """Whether it can carry frames. Asking also takes up an interface that was deleted and made again."""
        return True

    def drops(self) -> int:
        """Frames lost so far because we did not read in time."""
        return 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
