"""Drafts a commented settings file from whatever describes the bay. What had to be guessed is marked CHECK."""

import json
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ied.relay.subscribe.survey import Found
from ied.settings.limits import MAX_WINDINGS
from processbus.comtrade import Analog, Record
from processbus.comtrade.reader import plain_name
from processbus.errors import InputError, printable
from processbus.support.sides import WINDINGS

_GUESSED_KV = (110.0, 35.0, 10.0)
_GUESS = "CHECK: a guess; take it from the nameplate"


@dataclass
class SideDraft:
    keys: list[str]
    stream: list[str] = field(default_factory=list)
    record: list[str] = field(default_factory=list)
    kv: float | None = None
    angle_deg: float | None = None
    synch: int | None = None
    rotates_acb: bool = False


def _key(name: str, value: object, comment: str = "") -> str:
    text = json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    return f"{name} = {text}" + f" # {printable(comment)}" * bool(comment)


def _stream_side(sv_id: str, units: str, rate: int | None, app_id: int | None, **identity: object) -> SideDraft | None:
    currents, voltages = ([number for number, unit in enumerate(units, 1) if unit == kind][:3] for kind in "AV")
    if len(currents) < 3 or not sv_id:
        return None
    stream = [_key("sv_id", sv_id), *([] if app_id is None else [f"app_id = 0x{app_id:04X}"])]
    stream += [_key(name, value) for name, value in identity.items() if value not in (None, "00:00:00:00:00:00")]
    stream.append(_key("sample_rate", rate or 4000, "" if rate else "CHECK: the input does not tell"))
    channels = [
        _key("currents", currents, "channel numbers of A, B, C"),
        _key("voltages", voltages if len(voltages) == 3 else []),
    ]
    return SideDraft([_key("stream", sv_id), *channels], stream)


def from_traffic(streams: Sequence[Found]) -> tuple[list[SideDraft], int]:
    sides = []
    for found in {stream.sv_id: stream for stream in sorted(streams, key=lambda stream: not stream.simulated)}.values():
        identity = {"destination": found.destination, "vlan_id": found.vlan_id or None, "conf_rev": found.conf_rev}
        if side := _stream_side(found.sv_id, found.units, found.sample_rate, found.app_id, **identity):
            side.synch, first = found.smp_synch, found.units.find("V")
            if first >= 0 and found.angles_deg[first] is not None and found.rms[first] > 100:
                side.kv, side.angle_deg = found.rms[first] * math.sqrt(3) / 1000, found.angles_deg[first]
            a, b = found.angles_deg[max(first, 0) :][:2]
            side.rotates_acb = a is not None and b is not None and abs((b - a) % 360 - 120) < 30
            sides.append(side)
    return sides, next((stream.frequency_hz for stream in streams if stream.frequency_hz), 50)


def from_scl(path: Path, frequency_hz: int) -> list[SideDraft]:
    from processbus.scl import read_sv_controls

    sides = (
        _stream_side(
            c.sv_id,
            c.kinds,
            c.sample_rate(frequency_hz),
            c.app_id,
            destination=c.destination,
            vlan_id=c.vlan_id or None,
            conf_rev=c.conf_rev,
        )
        for c in {control.sv_id: control for control in read_sv_controls(path)}.values()
    )
    return [side for side in sides if side]


def _quantity(channel: Analog) -> str:
    """A table may give no units, and then the name must tell."""
    letter = re.search(r"(?:^|[\W_])([IUV])[\W_]?(?:L?[123]|[ABCRST])(?:$|[\W_])", plain_name(channel.name))
    return channel.quantity if channel.unit or not letter else "A" if letter[1] == "I" else "V"


def three_phase_sets(record: Record, quantity: str) -> list[list[int]]:
    """Three channels whose names differ in one place only, where they run A B C, R S T or 1 2 3."""
    columns = [column for column, channel in enumerate(record.config.analog) if _quantity(channel) == quantity][:500]
    names, sets = [re.sub(r"^F\d+-", "", plain_name(record.config.analog[column].name)) for column in columns], []
    for at in range(len(columns) - 2):
        a, b, c = names[at : at + 3]
        differing = ["".join(letters) for letters in zip(a, b, c, strict=False) if len(set(letters)) > 1]
        phases = "".join(plain_name(record.config.analog[column].phase) for column in columns[at : at + 3])
        if (
            len(a) == len(b) == len(c)
            and differing in (["ABC"], ["RST"], ["123"], ["UVW"])
            or phases == "ABC"
            and ".RESTORED" not in a + b + c
        ):
            sets.append(columns[at : at + 3])
    return sets


def from_record(record: Record) -> tuple[list[SideDraft], int]:
    analog, sides = record.config.analog, []
    names = [channel.name for channel in analog]
    voltage_sets, current_sets = three_phase_sets(record, "V"), three_phase_sets(record, "A")
    current_sets = [
        [names.index(f"{side}.i{phase}") for phase in "abc"]
        for side in WINDINGS
        if {f"{side}.i{p}" for p in "abc"} <= set(names)
    ] or current_sets
    for number, currents in enumerate(current_sets):
        side = SideDraft([])
        for key, columns in (
            ("currents", currents),
            ("voltages", voltage_sets[number] if number < len(voltage_sets) else None),
        ):
            if columns:
                side.record.append(
                    _key(key, [names[c] if names.count(names[c]) == 1 and names[c] else c + 1 for c in columns])
                )
            else:
                side.keys.append(_key("voltages", []))
        if number < len(voltage_sets):
            column = voltage_sets[number][0]
            side.kv = (
                float(np.nanpercentile(np.r_[0, np.abs(record.analog[:, column])], 98))
                * analog[column].to_primary()
                * math.sqrt(1.5)
                / 1000
            )
            side.kv = side.kv if side.kv > 0.3 else None
        if analog[currents[0]].ratio == 1 and analog[currents[0]].is_secondary or record.config.revision == "1991":
            side.record.append("# ct_ratio = 200 # CHECK: the record gives no ratio; vt_ratio likewise")
        sides.append(side)
    return sides, record.nominal_hz


def _guess_group(sides: Sequence[SideDraft]) -> tuple[str, str]:
    first, way = sides[0].angle_deg, -1 if sides[0].rotates_acb else 1
    clocks = [
        None if first is None or side.angle_deg is None else round((way * (first - side.angle_deg)) / 30 - 0.1) % 12
        for side in sides[1:]
    ]
    group = "YN" + "".join("d11" if clock is None else f"{'d' if clock % 2 else 'yn'}{clock}" for clock in clocks)
    return (
        group,
        _GUESS if None in clocks else "CHECK: the clock number is from the voltages' angles; the letters are a guess",
    )


def settings_text(
    source: str,
    sides: list[SideDraft],
    frequency_hz: int,
    mva: float | None,
    kv: Sequence[float],
    vector_group: str | None,
) -> str:
    if not sides:
        raise InputError(f"{source}: it shows no set of three currents; `ied inspect` lists what it holds")
    sides = sorted(sides, key=lambda side: -(side.kv or 0)) if all(side.kv for side in sides) else sides
    count = len(re.findall(r"\d+", vector_group)) + 1 if vector_group else len(kv) or min(len(sides), 2)
    sides, spare = sides[: min(count, MAX_WINDINGS)], sides[min(count, MAX_WINDINGS) :]
    sides += [SideDraft([_key("in_service", False, "CHECK: the input has no currents for it")])] * (
        min(count, MAX_WINDINGS) - len(sides)
    )
    lines = [
        f"# Drafted from {printable(source)}. Go through every CHECK, then run `ied check` on load current.",
        "format = 1",
    ]
    lines += [
        _key("name", "T1"),
        _key("frequency_hz", frequency_hz),
        _key("rated_mva", mva or 63, "" if mva else _GUESS),
    ]
    if sides[0].rotates_acb:
        lines.append(_key("phase_rotation", "ACB", "CHECK: as measured; or else two channels are swapped"))
    if len(sides) > 1 and 0 in [side.synch for side in sides]:
        lines.append('# accept_sync = "any" # CHECK: a stream is not synchronised, which blocks the differential')
    if len(sides) > 1:
        group, comment = (vector_group, "") if vector_group else _guess_group(sides)
        lines += ["", "[transformer]", _key("vector_group", group, comment), _key("impedance_percent", 12, _GUESS)]
        lines.append(_key("ratio_range_percent", 10, "CHECK: at least the tap changer's range"))
    for side in sides:
        lines += ["", "[[streams]]", *side.stream] if side.stream else []
    for number, side in enumerate(sides):
        measured = side.kv and (float(f"{side.kv:.3g}"), "CHECK: as measured; take the rated value from the nameplate")
        rated, comment = (kv[number], "") if number < len(kv) else measured or (_GUESSED_KV[number], _GUESS)
        lines += ["", f"[sides.{WINDINGS[number]}]", _key("rated_kv", rated, comment), *side.keys]
        lines.append(_key("polarity", "into", 'or "out_of", if positive current leaves the protected object'))
        lines += ["", f"[sides.{WINDINGS[number]}.record]", *side.record] if side.record else []
    lines += ["", "# A backup. docs/settings.md lists the others; a transformer's unit functions are on by default."]
    lines += ["[[overcurrent]]", _key("pickup_pu", 2.0), _key("delay_s", 1.0)]
    for side in spare[:30]:
        lines += ["", "# Also found:", *(f"# {printable(line)}" for line in side.stream or side.record)]
    return "\n".join(lines) + "\n"
