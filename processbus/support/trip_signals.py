"""The order of the relay's GOOSE data set, which the test set reads too. It only ever grows at its end."""

from typing import Literal, get_args

Function = Literal[
    "differential", "high_set", "negative_sequence", "turn_fault", "model",
    "restricted_earth", "overcurrent", "distance", "overflux", "breaker_failure",
]  # fmt: skip
FUNCTIONS: tuple[str, ...] = get_args(Function)

# Each is a boolean followed by its quality.
SIGNALS = ("trip", "trip_a", "trip_b", "trip_c", *FUNCTIONS, "alarm")
