"""Builds a trip that is never sent, while the loop waits for the frame that may cause a real one.

Code that has not run for a while takes several times as long, and a trip's runs only once.
"""

from ied.relay.bay import Bay
from ied.relay.phases import only
from ied.relay.publish import publisher, trip_logic
from ied.relay.publish.publisher import Outbox, Publisher
from ied.relay.publish.trip_logic import TripLogic
from ied.relay.sample import Sample
from processbus.support.kernel import Struct, copy, kernel


class Rehearsal(Struct):
    """Nothing reads these."""

    sample: Sample
    logic: TripLogic
    publisher: Publisher
    outbox: Outbox


@kernel
def rehearse(spare: Rehearsal, bay: Bay, now_ns: int) -> None:
    copy(spare.logic, bay.logic)
    copy(spare.publisher, bay.publishers[0])
    spare.sample.decision.trips[0] = spare.sample.decision.breakers = only(0)
    spare.outbox.count = 0
    trip_logic.update(spare.logic, spare.sample)
    publisher.publish(spare.publisher, spare.logic.states, spare.logic.invalid, False, now_ns, spare.outbox)
