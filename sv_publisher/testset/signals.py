"""Reads the relay's named signals from its GOOSE."""

from dataclasses import dataclass
from pathlib import Path

from processbus import goose
from processbus.data_objects import Layout, Unreadable, layout_by_structure, read_status
from processbus.errors import InputError
from processbus.ethernet import NS, MalformedFrame
from processbus.goose import Bits, Goose, Subscription
from sv_publisher.testset.relay import ControlBlock

_ON = 0x80  # of a double point's two bits
_MOST_STRANGERS = 8
_GRACE_S = 3.0  # beyond timeAllowedtoLive, for hosts that stall


@dataclass(frozen=True)
class Edge:
    time_s: float
    signal: str
    value: bool


def _layouts_from_scl(block: ControlBlock, path: Path) -> dict[str, Layout]:
    from processbus import scl  # slow to import, and not always needed

    control, layouts = scl.read_goose_control(path, block.gocb_ref), {}
    for name, place in block.signals.items():
        try:
            layouts[name] = (
                scl.layout_by_name(control, place - 1) if isinstance(place, int) else scl.find(control, place)
            )
        except ValueError as error:
            raise InputError(f"{path}: signal {name}: {error}; give another") from None
    return layouts


class Publisher:
    """One control block of the relay."""

    def __init__(self, block: ControlBlock) -> None:
        self.block, self.subscription, self.silent_from_s = block, Subscription(), 0.0
        self._layouts = _layouts_from_scl(block, Path(block.scl)) if block.scl else {}

    def read(self, message: Goose, name: str) -> tuple[bool, Bits]:
        """Its value and its quality."""
        place, where = self.block.signals[name], f"{self.block.gocb_ref}: signal {name}"
        try:
            layout = self._layouts.get(name) or layout_by_structure(message.values, int(place) - 1)
            if layout.conf_rev not in (None, message.conf_rev):
                raise InputError(
                    f"{where}: the relay sends confRev {message.conf_rev} and {self.block.scl} has {layout.conf_rev}; "
                    "export that file again"
                )
            value, quality = read_status(message.values, layout)
        except Unreadable:
            raise InputError(
                f"{where}: the {len(message.values)} entries that it sends hold no status at {place}; give another"
            ) from None
        if isinstance(value, Bits) and len(value.octets) == 1:
            return value.octets[0] & 0xC0 == _ON, quality
        if not isinstance(value, bool):
            raise InputError(f"{where}: entry {place} is neither a boolean nor a double point; give another")
        return value, quality


class Signals:
    """A value counts whatever its quality, since a relay under test marks its outputs as test."""

    def __init__(self, blocks: list[ControlBlock]) -> None:
        self._publishers = [Publisher(block) for block in blocks]
        self._strangers: list[str] = []
        self.values: dict[str, bool] = {}

    def forget(self) -> None:
        """For a relay that starts again."""
        self.values = {}
        for publisher in self._publishers:
            publisher.subscription = Subscription()

    def hear(self, time_s: float, frame: bytes) -> list[Edge]:
        try:
            message = goose.decode(frame)
        except MalformedFrame:
            return []
        ours, edges = [one for one in self._publishers if one.block.gocb_ref == message.gocb_ref], []
        if not ours and message.gocb_ref not in self._strangers and len(self._strangers) < _MOST_STRANGERS:
            self._strangers.append(message.gocb_ref)
        for publisher in ours:
            before = publisher.subscription.latest
            if not publisher.subscription.accept(message, round(time_s * NS)):
                continue
            publisher.silent_from_s = time_s + message.time_allowed_to_live_ms / 1000 + _GRACE_S
            for name in publisher.block.signals if not before or before.values != message.values else ():
                value = publisher.read(message, name)[0]
                if self.values.get(name, value) != value:
                    edges.append(Edge(time_s, name, value))
                self.values[name] = value
        return edges

    def silence(self, now_s: float) -> str | None:
        """What is wrong, if a control block is not heard."""
        for publisher in self._publishers:
            reference = publisher.block.gocb_ref
            if not publisher.subscription.latest:
                heard = f"these are: {', '.join(self._strangers)}" if self._strangers else "nor is any other"
                return f"{reference}: its GOOSE is not heard, {heard}; check the interface and gocb_ref"
            if now_s > publisher.silent_from_s:
                return f"{reference}: its GOOSE has stopped; check the relay and the cable"
        return None
