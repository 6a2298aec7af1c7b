"""The test of a directional overcurrent stage."""

import cmath
import math
from collections.abc import Iterator
from typing import Literal

from pydantic import Field

from processbus.support.kernel import Array
from sv_publisher.testset import faults
from sv_publisher.testset.checks.overcurrent import Overcurrent, sequence_of
from sv_publisher.testset.results import Expected, Finding
from sv_publisher.testset.tester import PATIENCE_S, RISE_S, Tester
from sv_publisher.testset.waves import Step, columns, nothing

_POLARISING_PU, _MULTIPLE = 0.1, 2.0


class DirectionalOvercurrent(Overcurrent):
    """An overcurrent stage's tests in the middle of the sector, then both its edges, and the other direction."""

    kind: Literal["directional_overcurrent"]  # type: ignore[assignment]
    direction: Literal["forward", "reverse"] = "forward"
    """Forward is into the zone."""
    angle_deg: float = Field(default=60.0, ge=-90, le=90)
    """How far a forward fault's current lags V1, or else −V0 or −V2."""
    sector_deg: float = Field(default=80.0, ge=10, le=90)
    """To either side of that."""

    @property
    def channels(self) -> list[str]:
        return [f"{self.side}.ia", f"{self.side}.va"]

    def _unit(self, tester: Tester) -> Array:
        sequence, share = sequence_of(self.quantity)
        turn = cmath.phase(tester.healthy[columns(self.side, "v")].dot(faults.sequence_set(tester.relay, 2)))
        size = share if self.direction == "forward" else -share
        current = cmath.rect(size, (turn if sequence == 1 else 0.0) - math.radians(self.angle_deg))
        return faults.into(self.side, faults.sequence_set(tester.relay, sequence) * current)

    def run(self, tester: Tester) -> Iterator[Finding]:
        sequence, polarising = sequence_of(self.quantity)[0], nothing()
        polarising[columns(self.side, "v")] = faults.sequence_set(tester.relay, sequence) * _POLARISING_PU
        tester.healthy = tester.healthy - polarising * (sequence != 1)
        yield from super().run(tester)
        current = self._unit(tester) * self.pickup_pu * _MULTIPLE
        longest_s = RISE_S + tester.longest_s(self.time_s(_MULTIPLE)) + PATIENCE_S

        def turned(degrees: float) -> list[Step]:
            return [Step(tester.waves(current * cmath.rect(1, math.radians(degrees))), longest_s, RISE_S, self.signal)]

        for word, way in (("leading", 1), ("lagging", -1)):
            found = tester.threshold(lambda deg, way=way: turned(way * deg), self.signal, self.sector_deg, False)  # type: ignore[misc]
            yield Finding(f"{word} edge of the sector", tester.level(self.sector_deg, "°"), found)
        yield Finding("the other direction", Expected(False), tester.operates(turned(180), self.signal))
