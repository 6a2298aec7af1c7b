"""The table of the relay's functions. JSON, GOOSE, MMS, the page and the manual follow from it, and the test set too.

The GOOSE data set only ever grows at its end, so a new function takes the last line.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, NamedTuple


class Entry(NamedTuple):
    name: str  # of its module in ied/relay/protection, and of its settings
    logical_node: str  # the class of its IEC 61850 node
    finding: str  # what a trip by it means


TABLE = (
    Entry("differential", "PDIF", "Internal fault"),
    Entry("high_set", "PDIF", "Heavy internal fault"),
    Entry("negative_sequence", "PDIF", "Unbalanced internal fault"),
    Entry("turn_fault", "PDIF", "Turn fault"),
    Entry("model", "PDIF", "Internal fault"),
    Entry("restricted_earth", "PDIF", "Earth fault in the winding"),
    Entry("overcurrent", "PTOC", "Overcurrent"),
    Entry("distance", "PDIS", "Fault in distance zone"),
    Entry("overflux", "PVPH", "Overflux"),
    Entry("breaker_failure", "RBRF", "Breaker failure"),
    Entry("directional_overcurrent", "PTOC", "Directional overcurrent"),
    Entry("thermal", "PTTR", "Thermal overload"),
    Entry("through_fault", "PTOC", "Through-fault wear"),
    Entry("overvoltage", "PTOV", "Overvoltage"),
    Entry("undervoltage", "PTUV", "Undervoltage"),
    Entry("residual_voltage", "PTOV", "Residual voltage"),
    Entry("overfrequency", "PTOF", "Overfrequency"),
    Entry("underfrequency", "PTUF", "Underfrequency"),
    Entry("rocof", "PFRC", "Change of frequency"),
    Entry("logic", "GAPC", "Trip by logic"),
)
FUNCTIONS = tuple(entry.name for entry in TABLE)
if TYPE_CHECKING:
    Function = str
else:
    Function = Literal[FUNCTIONS]

GENERAL_SIGNALS = ("trip", "trip_a", "trip_b", "trip_c")
_BEFORE_ALARM = FUNCTIONS.index("breaker_failure") + 1
# Each is a boolean followed by its quality.
SIGNALS = (*GENERAL_SIGNALS, *FUNCTIONS[:_BEFORE_ALARM], "alarm", *FUNCTIONS[_BEFORE_ALARM:])
LEAST_SIGNALS = SIGNALS.index("alarm") + 1
LOGICAL_DEVICE, CONTROL_BLOCK, DATA_SET = "PROT", "gcbTrip", "Trip"


def control_block_of(ied_name: str, control_block: str = CONTROL_BLOCK) -> str:
    return f"{ied_name}{LOGICAL_DEVICE}/LLN0$GO${control_block}"


def signal_count(settings: Mapping[str, Any]) -> int:
    """From a settings file's tables. The data set ends at the last function that any group switches on."""
    groups = [settings, *(group for group in settings.get("groups", []) if isinstance(group, dict))]
    on = [name for name in SIGNALS for group in groups if group.get(name) not in (None, [], False)]
    return settings.get("goose", {}).get("booleans") or max([LEAST_SIGNALS, *(SIGNALS.index(name) + 1 for name in on)])
