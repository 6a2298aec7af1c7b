"""Fresh bays in zeroed memory, with the little that Python does around the compiled trip path."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from ied.relay import bay as trip_path
from ied.relay.bay import REPLAY_RING, lay_out, live_ring, memory_size, process
from ied.relay.publish import trip_logic
from ied.relay.publish.publisher import Outbox
from ied.relay.subscribe import aligner, routing
from ied.relay.subscribe.inputs import Inputs
from ied.relay.variants import Variant, Variants
from ied.settings import Settings
from processbus import goose
from processbus.ethernet import Batch, MalformedFrame
from processbus.support.kernel import zeroed


class Relay:
    def __init__(
        self, settings: Sequence[Settings], source: int, memory: Any = None, record_rate: int | None = None
    ) -> None:
        ring, live = REPLAY_RING if memory is None else live_ring(len(settings)), memory is not None
        block = zeroed(memory_size(len(settings), ring)) if memory is None else memory
        self.shared, self.bays, self.rings = lay_out(block, len(settings), ring)
        self.shared.live, self.shared.wants_goose = live, any(bay.inputs for bay in settings)
        self.routes, self.outbox = routing.make_routes(settings), Outbox.new()
        self.inputs = {number: Inputs(bay) for number, bay in enumerate(settings) if bay.inputs}
        self.variants: list[Variants] = []
        for number, given in enumerate(settings):
            configure = partial(trip_path.configure, source=source, rate=record_rate or given.sample_rate, live=live)
            configure(self.bays[number], given)
            self.variants.append(Variants(self.bays[number : number + 1], given, configure))
        self.on_group: Callable[[int, int], None] = lambda bay, group: None  # that a GOOSE input has chosen
        self._wear_before_test: dict[int, Any] = {}

    def advance(self, batch: Batch, first: int) -> int:
        """`process` some of a batch. Empty the outbox, and call again until the batch's count is returned."""
        arguments = self.shared, self.bays, self.rings, self.routes, self.outbox, batch.buffer
        stopped = process(*arguments, batch.frames[: batch.count], first)
        if stopped == first < batch.count:
            time_ns, frame = batch[first]
            self.hear_goose(frame, time_ns)
            return first + 1
        return stopped

    def hear_goose(self, frame: bytes, now_ns: int) -> None:
        try:
            message = goose.decode(frame)
        except MalformedFrame:
            self.shared.bus.malformed += 1
            return
        for inputs in self.inputs.values():
            inputs.hear(message, now_ns)
        self.apply_inputs(now_ns)

    def apply_inputs(self, now_ns: int) -> None:
        for number, inputs in self.inputs.items():
            if inputs.apply(self.bays[number].commands, now_ns):
                self.reset(number)
            if group := inputs.newly_chosen_group():
                self.on_group(number, group)

    def reset(self, number: int) -> None:
        """Latched trips, and the logic's latches."""
        bay = self.bays[number]
        bay.commands.resets = (int(bay.commands.resets) + 1) % 256
        if self.variants[number].in_force.settings.goose.latch:
            bay.logic.clears_at = bay.aligner.released + bay.engine.bay.pass_samples

    def change(self, number: int, variant: Variant) -> None:
        """Between two calls of the trip path. Nothing that a test began outlasts it."""
        bay, new = self.bays[number], variant.settings
        old = self.variants[number].in_force.settings
        test_ends = old.mode not in ("on", new.mode) or old.simulation and not new.simulation
        self.variants[number].apply(variant, afresh=test_ends)
        if number in self.inputs:
            self.inputs[number].follow(new)
        if old.simulation != new.simulation:
            self.routes["simulated"][self.routes["bay"] == number] = new.simulation
            aligner.drop_simulated(bay.aligner, int(self.shared.now_ns))
        if test_ends:
            trip_logic.clear(bay.logic)
            bay.publishers["tripped_ns"] = 0
        wear = bay.engine.bay.wear
        if new.is_under_test and not old.is_under_test:
            self._wear_before_test[number] = wear.copy()
        elif not new.is_under_test and number in self._wear_before_test:
            bay.engine.bay.wear = self._wear_before_test.pop(number)

    def take_goose(self) -> list[tuple[int, bytes]]:
        if not (outbox := self.outbox).count:
            return []
        count, outbox.count = outbox.count, 0
        return [(f.time_ns, outbox.buffer[f.start : f.end].tobytes()) for f in outbox.frames[:count]]
