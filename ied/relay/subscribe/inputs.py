"""Subscribed GOOSE: breaker and tap positions, external block and reset. A doubtful input is ignored, and says so."""

from ied.relay.sample import Commands
from ied.settings import SIDE_NAMES, Settings
from ied.settings.connections import GooseInput
from processbus.goose import Bits, Goose, Subscription, Value
from processbus.support.trip_signals import FUNCTIONS

_DOUBLE_POINT = {0x40: False, 0x80: True}


def _read(entry: GooseInput, message: Goose, accept_test: bool) -> Value | None:
    values = message.values[entry.entry - 1 : entry.entry + 1]
    while values and isinstance(values[0], tuple):  # a whole data object: value, quality, time
        values = values[0] + values[1:]
    if not values or message.nds_com or entry.conf_rev not in (None, message.conf_rev):
        return None
    quality = next((value for value in values[1:3] if isinstance(value, Bits) and value.is_quality), Bits.quality())
    if quality.invalid or quality.test and not accept_test:
        return None
    value = values[0]
    if isinstance(value, Bits) and len(value.octets) == 1:
        return _DOUBLE_POINT.get(value.octets[0] & 0xC0)
    if entry.kind == "tap":
        return value if isinstance(value, int) and abs(value) <= 64 else None
    return value if isinstance(value, bool) else None


class Inputs:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._subscriptions = [Subscription() for _ in settings.inputs]
        self._resetting = False
        self.doubtful = 0  # a bit per input

    def hear(self, message: Goose, now_ns: int) -> None:
        if message.simulation and not self._settings.simulation:
            return
        for entry, subscription in zip(self._settings.inputs, self._subscriptions, strict=True):
            replaced = subscription.latest and subscription.latest.simulation and not message.simulation
            if entry.gocb_ref == message.gocb_ref and entry.app_id in (None, message.header.app_id) and not replaced:
                subscription.accept(message, now_ns)

    def apply(self, commands: Commands, now_ns: int) -> bool:
        """Write the inputs' state into `commands`. True when a reset has just been asked for."""
        settings, transformer = self._settings, self._settings.transformer
        blocked, positions, resetting, self.doubtful = 0, [0, 0], False, 0
        for number, (entry, subscription) in enumerate(zip(settings.inputs, self._subscriptions, strict=True)):
            message = subscription.latest if subscription.alive(now_ns) else None
            value = _read(entry, message, settings.mode != "on") if message else None
            if value is None:
                self.doubtful |= 1 << number  # the last good tap position stays: it is the best guess
            elif entry.kind == "breaker":
                positions[bool(value)] |= 1 << SIDE_NAMES.index(entry.side)
            elif entry.kind == "tap" and transformer and isinstance(value, int):
                change = (value - transformer.neutral_tap) * transformer.tap_step_percent
                if abs(change) > transformer.ratio_range_percent + 0.01:
                    self.doubtful |= 1 << number
                else:
                    commands.tap_change = change / 100
            elif entry.kind == "block" and value:
                blocked |= sum(1 << FUNCTIONS.index(name) for name in set(entry.functions or FUNCTIONS))
            elif entry.kind == "reset":
                resetting |= bool(value)
        commands.blocked = blocked
        commands.breakers_open, commands.breakers_closed = positions
        rising, self._resetting = resetting and not self._resetting, resetting
        return rising
