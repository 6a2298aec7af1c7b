"""Which bay's stream a frame belongs to, and a note of the streams that belong to none."""

from collections.abc import Sequence

import numpy as np

from ied.settings import Settings
from ied.settings.connections import Stream
from processbus import sv
from processbus.ethernet import NO_VLAN, big_endian, format_mac, parse_mac
from processbus.support.kernel import Array, Struct, array, inlined, kernel
from processbus.sv import Asdu, Message

ANY = -1
_STRANGERS = 32


class Identity(Struct):
    id_hash: int
    app_id: int
    destination: int
    source: int
    vlan_id: int
    simulated: bool  # in a route: simulated frames are welcome
    bay: int
    stream: int
    id_length: int
    sv_id: Array = array(np.uint8, sv.MAX_SV_ID)


class Bus(Struct):
    """What is known of the traffic as a whole."""

    cut_off: bool  # every interface is down
    frames: int
    malformed: int
    old_9_1: int
    foreign: int
    stranger_count: int
    strangers: Sequence[Identity] = array(Identity, _STRANGERS)
    message: Message


def make_routes(bays: Sequence[Settings]) -> Array:
    wanted = [(bay, *pair) for bay, settings in enumerate(bays) for pair in enumerate(settings.used_streams)]
    routes = Identity.zeros(len(wanted))
    for route, (bay, number, stream) in zip(routes, wanted, strict=True):
        name = np.frombuffer(stream.sv_id.encode()[: sv.MAX_SV_ID], np.uint8).copy()
        route.id_hash, route.id_length, route.sv_id[: len(name)] = sv.hash_id(name, 0, len(name)), len(name), name
        route.app_id, route.vlan_id = ANY if stream.app_id is None else stream.app_id, stream.vlan_id or ANY
        route.destination, route.source = (
            parse_mac(mac) if mac else ANY for mac in (stream.destination, stream.source)
        )
        route.simulated, route.bay, route.stream = bays[bay].simulation, bay, number
    return routes


@inlined
def matches(route: Identity, buffer: Array, message: Message, asdu: Asdu) -> bool:
    if route.id_hash != asdu.id_hash or route.id_length != asdu.id_end - asdu.id_start:
        return False
    whole = route.id_length & ~3
    for at in range(0, whole, 4):
        if big_endian(route.sv_id, at, 4) != big_endian(buffer, asdu.id_start + at, 4):
            return False
    for at in range(whole, route.id_length):
        if route.sv_id[at] != buffer[asdu.id_start + at]:
            return False
    return (
        route.app_id in (ANY, message.app_id)
        and (route.destination in (ANY, message.destination) or message.destination == 0)  # a cooked capture has none
        and route.source in (ANY, message.source)
        and (route.vlan_id in (ANY, message.vlan_id) or message.vlan_id == NO_VLAN)  # a switch may strip the tag
        and (route.simulated or not message.simulated)
    )


@kernel
def remember(known: Identity, buffer: Array, message: Message, asdu: Asdu) -> None:
    known.id_hash, known.app_id, known.destination = asdu.id_hash, message.app_id, message.destination
    known.source, known.vlan_id, known.simulated = message.source, message.vlan_id, message.simulated
    known.id_length = asdu.id_end - asdu.id_start
    for at in range(known.id_length):
        known.sv_id[at] = buffer[asdu.id_start + at]


@kernel
def note_stranger(bus: Bus, buffer: Array, asdu: Asdu) -> None:
    bus.foreign += 1
    for known in bus.strangers[: min(bus.stranger_count, _STRANGERS)]:
        if matches(known, buffer, bus.message, asdu):
            return
    remember(bus.strangers[bus.stranger_count % _STRANGERS], buffer, bus.message, asdu)
    bus.stranger_count += 1


def sv_id_of(identity: Identity) -> str:
    return identity.sv_id[: identity.id_length].tobytes().decode(errors="replace")


def _differences(wanted: Stream, seen: Identity, simulation: bool) -> list[str]:
    pairs = [
        ("sv_id", repr(sv_id_of(seen)), repr(wanted.sv_id)),
        ("app_id", f"0x{seen.app_id:04X}", None if wanted.app_id is None else f"0x{wanted.app_id:04X}"),
        ("destination", format_mac(seen.destination), wanted.destination if seen.destination else None),
        ("source", format_mac(seen.source), wanted.source),
        ("vlan_id", seen.vlan_id, wanted.vlan_id or None if seen.vlan_id != NO_VLAN else None),
    ]
    found = [f"{key} is {got}, not {expected}" for key, got, expected in pairs if expected not in (None, got)]
    return found + ["simulation bit is set while simulation = false"] * bool(seen.simulated and not simulation)


def explain_absence(bus: Bus, wanted: Stream, simulation: bool) -> str:
    """Why a configured stream is not heard, from what is."""
    seen = [(_differences(wanted, stranger, simulation), stranger) for stranger in bus.strangers[: bus.stranger_count]]
    if seen := [pair for pair in seen if pair[0]]:
        differences, closest = min(seen, key=lambda pair: len(pair[0]))
        return f"the closest stream seen is {sv_id_of(closest)!r}, whose {' and '.join(differences)}"
    if bus.old_9_1:
        return "9-1 frames are arriving, which are not supported; set the merging unit to 9-2"
    if bus.malformed:
        return "malformed SV frames are being dropped; look at them in Wireshark"
    return "no other stream resembles it; check the merging unit, the cable and the switch's VLANs"
