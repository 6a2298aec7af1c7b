"""Subscribed GOOSE: positions, blocks, resets, signals and groups. A doubtful input is ignored, and says why."""

import enum

from ied.relay.sample import Commands
from ied.settings import Settings
from processbus.data_objects import Unreadable, layout_by_structure, read_status
from processbus.goose import Bits, Goose, Subscription, Value
from processbus.support.trip_signals import FUNCTIONS

_DOUBLE_POINT = {0x40: False, 0x80: True}
_ROUNDING_PERCENT = 0.01


class Doubt(enum.IntEnum):
    NONE = 0
    SILENT = 1
    REVISION = 2
    AMBIGUOUS = 3
    WRONG_TYPE = 4
    INVALID = 5
    TEST = 6
    BETWEEN_POSITIONS = 7
    BEYOND_TAPS = 8
    NO_SUCH_GROUP = 9


class _Input:
    """Real and simulated messages each count their own states. Once a simulated one is heard, only those count."""

    def __init__(self, settings: Settings, number: int) -> None:
        self.given, self._layout = settings.inputs[number], settings.input_layouts.get(number)
        self._real, self._simulated = Subscription(), Subscription()
        self.follow(settings)
        self.value = 0.0  # the last good one; for a tap, the share that it adds to the HV turns

    def follow(self, settings: Settings) -> None:
        self._accept_test, self._transformer = settings.mode != "on", settings.transformer
        self._group_count = settings.group_count
        self._simulated = self._simulated if settings.simulation else Subscription()

    @property
    def subscription(self) -> Subscription:
        return self._simulated if self._simulated.latest else self._real

    def hear(self, message: Goose, now_ns: int) -> None:
        if self.given.gocb_ref == message.gocb_ref and self.given.app_id in (None, message.header.app_id):
            (self._simulated if message.simulation else self._real).accept(message, now_ns)

    def _take_tap(self, value: Value) -> Doubt:
        if isinstance(value, bool) or not isinstance(value, int) or not self._transformer:
            return Doubt.WRONG_TYPE
        percent = (value - self._transformer.neutral_tap) * self._transformer.tap_step_percent
        if abs(percent) > self._transformer.ratio_range_percent + _ROUNDING_PERCENT:
            return Doubt.BEYOND_TAPS
        self.value = percent / 100
        return Doubt.NONE

    def _take_group(self, value: Value) -> Doubt:
        if isinstance(value, bool) or not isinstance(value, int):
            return Doubt.WRONG_TYPE
        if not 1 <= value <= self._group_count:
            return Doubt.NO_SUCH_GROUP
        self.value = value
        return Doubt.NONE

    def _take_state(self, value: Value) -> Doubt:
        if isinstance(value, Bits) and len(value.octets) == 1:
            if value.octets[0] & 0xC0 not in _DOUBLE_POINT:
                return Doubt.BETWEEN_POSITIONS
            value = _DOUBLE_POINT[value.octets[0] & 0xC0]
        if not isinstance(value, bool):
            return Doubt.WRONG_TYPE
        self.value = value
        return Doubt.NONE

    def read(self, now_ns: int) -> Doubt:
        if not (message := self.subscription.latest) or not self.subscription.alive(now_ns):
            return Doubt.SILENT
        if message.nds_com or {self.given.conf_rev, self._layout and self._layout.conf_rev} - {None, message.conf_rev}:
            return Doubt.REVISION
        try:
            layout = self._layout or layout_by_structure(message.values, self.given.entry - 1)
            value, quality = read_status(message.values, layout)
        except Unreadable:
            return Doubt.REVISION if self._layout else Doubt.AMBIGUOUS
        if quality.invalid or quality.test and not self._accept_test:
            return Doubt.INVALID if quality.invalid else Doubt.TEST
        if not self.given.is_number:
            return self._take_state(value)
        return self._take_tap(value) if self.given.kind == "tap" else self._take_group(value)


class Inputs:
    def __init__(self, settings: Settings) -> None:
        self._inputs = [_Input(settings, number) for number in range(len(settings.inputs))]
        self._accept_simulated, self._resetting, self._sides = settings.simulation, False, settings.side_names
        self.doubts = [Doubt.NONE] * len(self._inputs)
        self._group: int | None = None

    def follow(self, settings: Settings) -> None:
        """Settings that have changed while the relay runs."""
        self._accept_simulated = settings.simulation
        for one in self._inputs:
            one.follow(settings)

    @property
    def latest(self) -> list[Goose | None]:
        return [one.subscription.latest for one in self._inputs]

    def newly_chosen_group(self) -> int | None:
        """After `apply`. Only a change counts, so that an operator can choose another meanwhile."""
        pairs = [pair for pair in zip(self._inputs, self.doubts, strict=True) if pair[0].given.kind == "group"]
        if not pairs or any(doubt for _, doubt in pairs):
            return None
        chosen = max((one.given.group or int(one.value) for one, _ in pairs if one.value), default=1)
        before, self._group = self._group, chosen
        return chosen if chosen != before else None

    def hear(self, message: Goose, now_ns: int) -> None:
        if self._accept_simulated or not message.simulation:
            for one in self._inputs:
                one.hear(message, now_ns)

    def apply(self, commands: Commands, now_ns: int) -> bool:
        """Write the inputs' state into `commands`. True when a reset has just been asked for."""
        blocked, positions, resetting = 0, [0, 0], False
        self.doubts = [one.read(now_ns) for one in self._inputs]
        for one, doubt in zip(self._inputs, self.doubts, strict=True):
            if doubt:
                continue  # the last good tap position stays: it is the best guess
            if one.given.kind == "breaker":
                positions[bool(one.value)] |= 1 << self._sides.index(one.given.side)
            elif one.given.kind == "tap":
                commands.tap_change = one.value
            elif one.given.kind == "block" and one.value:
                blocked |= sum(1 << FUNCTIONS.index(name) for name in set(one.given.functions or FUNCTIONS))
            elif one.given.kind == "reset":
                resetting |= bool(one.value)
        known = [number for number, doubt in enumerate(self.doubts) if not doubt]
        commands.known_inputs = sum(1 << number for number in known)
        commands.true_inputs = sum(1 << number for number in known if self._inputs[number].value)
        commands.blocked = blocked
        commands.breakers_open, commands.breakers_closed = positions
        rising, self._resetting = resetting and not self._resetting, resetting
        return rising
