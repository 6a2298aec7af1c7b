"""What is allowed in the settings but may be a mistake."""

from collections.abc import Iterator

from ied.settings.logic import Op
from ied.settings.relay import Settings, enabled_functions
from processbus import sv
from processbus.support.sides import winding_of
from processbus.support.trip_signals import FUNCTIONS


def advice(settings: Settings) -> Iterator[str]:
    for stream in settings.streams:
        if stream.destination and not stream.destination.startswith("01:0C:CD:04"):
            yield f"{stream.sv_id}: destination {stream.destination} is outside the usual 01:0C:CD:04 range"
        if stream.app_id is not None and not 0x4000 <= stream.app_id <= 0x7FFF:
            yield f"{stream.sv_id}: app_id 0x{stream.app_id:04X} is outside the usual 0x4000 to 0x7FFF"
        if stream.sample_rate not in sv.STANDARD_RATES:
            yield (
                f"{stream.sv_id}: sample_rate {stream.sample_rate} is not a standard rate; it counts per second, "
                "not per cycle"
            )
        if stream not in settings.used_streams:
            yield f"{stream.sv_id}: no side in service uses this stream"
    if not settings.goose.destination.startswith("01:0C:CD:01"):
        yield f"goose.destination {settings.goose.destination} is outside the usual 01:0C:CD:01 range"
    if settings.goose.vlan_id is None and "vlan_priority" in settings.goose.model_fields_set:
        yield "goose.vlan_priority is not sent, since the frames have no tag; set vlan_id, to 0 for the priority alone"
    if settings.mode != "on" or settings.simulation:
        yield "test mode or simulation is on, so real subscribers will ignore this relay's trips"
    windings = settings.winding_connections
    for name, winding, side in zip(settings.side_names, windings, settings.windings, strict=False):
        if winding.earthed and not side.remove_zero_sequence:
            yield f"sides.{name}: it is earthed and keeps its zero sequence, so an external earth fault may trip"
    on = enabled_functions(settings)
    for result, steps in zip(settings.logic, settings.logic_steps(), strict=True):
        for name in {FUNCTIONS[step.source] for step in steps if step.op < Op.READY} - set(on):
            yield f"logic: {result.name} reads {name}, which is off, and so is never known"
    for name, breakers in settings.trip_matrix.items():
        windings_tripped = set(map(winding_of, breakers))
        if left := [one for one in settings.side_names if winding_of(one) in windings_tripped and one not in breakers]:
            yield f"trip_matrix: {name} leaves {left[0]} closed, which goes on feeding that winding"
        if not breakers and name == "differential":
            yield "trip_matrix: the differential trips no breaker"
