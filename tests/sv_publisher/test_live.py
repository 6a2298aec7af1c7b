import threading

import pytest

from processbus import goose
from processbus.ethernet import NS, Header, parse_mac
from processbus.links import Link
from sv_publisher.live import TestSet
from sv_publisher.scenario import Scenario


class SlowRelay(Link):
    """Keeps the simulator's time, so that nothing here waits for a clock."""

    def __init__(self, trips_s):
        self.trips_s, self.now_s, self.origin_ns = trips_s, 0.0, 0

    def send_paced(self, batch, first, last, origin_ns):
        if last:
            self.now_s, self.origin_ns = batch[last - 1][0] / NS, origin_ns

    def receive(self, batch, timeout_s):
        tripped, header = self.now_s >= self.trips_s, Header(parse_mac("01:0C:CD:01:00:01"), 2, 1)
        batch.count = 0
        message = goose.Goose(header, "relay", "set", (tripped,), "", 60_000, st_num=1 + tripped)
        batch.append(self.origin_ns + round(self.now_s * NS), goose.encode(message))
        return 1

    def send(self, frame):
        pass

    def close(self):
        pass


@pytest.mark.parametrize(
    ("trips_s", "duration_s", "verdict"),
    [
        (0.15, None, "PASS: trip in"),
        (0.6, None, "expected before the scenario's end"),
        (9.0, None, "FAIL: no trip"),
        (0.6, 0.3, "FAIL: no trip"),
    ],
)
def test_a_trip_soon_after_the_end_is_late_and_not_missing(trips_s, duration_s, verdict):
    fault = {"kind": "turn_fault", "at_s": 0.1, "turns": 2}
    scenario, said = Scenario.model_validate({"duration_s": 0.3, "expect": {"trip": True}, "events": [fault]}), []
    TestSet("case", scenario, [SlowRelay(trips_s)], said.append).run(threading.Event(), duration_s)
    assert verdict in said[-1]
