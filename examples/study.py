"""A small study with the Python API. It writes its pictures and files into the current folder."""

import numpy as np

from ied import api

# Simulate a fault, run the relay on the samples, and draw what it saw.
waves = api.simulate("two_turns")
outcome = api.run("ied", waves)
first = outcome.trips[0]
print(f"{first.function} tripped at {first.time_s:.3f} s by {first.criterion}")
api.plot(outcome, path="two_turns.png")

# Files of any of the three forms go out and come in.
api.write("two_turns.csv", waves)
print(api.read("two_turns.csv").names)

# The corrector alone, on a CT that saturates in a fault outside.
fault = {"kind": "fault", "at_s": 0.2, "place": "lv_bus", "phases": "ABC"}
weak = api.simulate({"duration_s": 0.35, "events": [fault], "lv": {"ct": {"core": "two_slope", "limit_factor": 10}}})
restored = api.correct_ct(weak["lv.ia"], rate=4000, rated_a=1039)
api.plot(api.Waveforms.of({"lv.ia": weak["lv.ia"], "lv.ia.restored": restored}, rate=4000), path="corrector.png")


def high_current(case: api.Waveforms, settings: api.Settings) -> float | None:
    """A rival algorithm: trip at the first HV sample above 2 kA."""
    above = np.abs([case["hv.ia"], case["hv.ib"], case["hv.ic"]]).max(axis=0) > 2000
    return float(case.times_s[above.argmax()]) if above.any() else None


classes = ["external_fault", "terminal_fault"]
print(api.campaign("ied", classes, cases=5, rivals={"high_current": high_current}))
print("labels in", api.export_dataset("dataset", "ied", classes, cases=2))
