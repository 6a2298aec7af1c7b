"""The checks that span several tables of a settings file. Each raises ValueError."""

from typing import TYPE_CHECKING

from ied.settings import limits
from ied.settings.logic import look_up
from processbus.errors import InputError
from processbus.support import vector_group
from processbus.support.sides import WINDINGS, winding_number, winding_of
from processbus.support.trip_signals import DATA_SET, FUNCTIONS

if TYPE_CHECKING:
    from ied.settings.relay import Settings

GROUP_KEYS = (*FUNCTIONS, "open_ct", "trip_matrix")  # what a setting group may change


def _sides_match_the_windings(settings: "Settings") -> None:
    needed = WINDINGS[: len(vector_group.parse(settings.transformer.vector_group)) if settings.transformer else 1]
    if {*map(winding_of, settings.side_names)} != set(needed) or not set(needed) <= set(settings.side_names):
        what = (
            f"vector group {settings.transformer.vector_group}"
            if settings.transformer
            else "a bay with no [transformer]"
        )
        raise ValueError(f"sides: {what} needs exactly these tables: sides.{', sides.'.join(needed)}")
    if len(settings.side_names) > limits.MAX_SIDES:
        raise ValueError(f"sides: the limit is {limits.MAX_SIDES}; remove one")
    if not settings.live_sides:
        raise ValueError("sides: every side is out of service; set in_service = true on one")
    for name, side in zip(settings.side_names, settings.all_sides, strict=True):
        if side.in_service and not settings.windings[winding_number(name)].in_service:
            raise ValueError(f"sides.{name}: sides.{winding_of(name)} is out of service; swap the two tables' CTs")


def _streams_exist(settings: "Settings") -> None:
    names = [stream.sv_id for stream in settings.streams]
    if len(set(names)) < len(names):
        raise ValueError("streams: an sv_id is listed twice; list it once, and name it from several sides")
    main = [stream.sv_id for stream in settings.streams if not stream.standby_for]
    replaced = [stream.standby_for for stream in settings.streams]
    for number, name in enumerate(replaced, 1):
        if name and (name not in main or replaced.count(name) > 1):
            raise ValueError(f"streams[{number}].standby_for: name a stream that is no standby and has no other")
    for index, side in settings.live_sides.items():
        where = f"sides.{settings.side_names[index]}"
        if names and not side.stream:
            raise ValueError(f"{where}.stream: missing; choose one of: {', '.join(main)}")
        for key in ("stream", "voltage_stream", "neutral_stream"):
            if getattr(side, key) not in (None, *names):
                raise ValueError(f"{where}.{key}: no [[streams]] entry has sv_id {getattr(side, key)!r}; add one")
            if getattr(side, key) not in (None, *main):
                raise ValueError(f"{where}.{key}: that is a standby; name the stream that it stands in for")
        if len(set(side.currents)) < 3 or len(set(side.voltages)) not in (0, 3):
            raise ValueError(f"{where}: currents and voltages each need three different channels")


def _functions_have_inputs(settings: "Settings") -> None:
    for key in (*FUNCTIONS, "inputs"):
        value = getattr(settings, key)
        for entry in (one for one in (value if isinstance(value, list) else [value]) if hasattr(one, "side")):
            side = getattr(settings.sides, entry.side)
            if side is None:
                raise ValueError(f"{key}: there is no sides.{entry.side}; choose another side")
            if key == "restricted_earth" and not (side.neutral or side.record and side.record.neutral):
                raise ValueError(f"{key}: it needs a measured neutral CT; set sides.{entry.side}.neutral")
    if settings.through_fault and not settings.transformer:
        raise ValueError("through_fault: it needs a [transformer]; remove it")
    for key, way, word in (("overfrequency", 1, "above"), ("underfrequency", -1, "below")):
        if any(not 0.02 < way * (one.pickup_hz - settings.frequency_hz) <= 6.5 for one in getattr(settings, key)):
            raise ValueError(f"{key}: set pickup_hz {word} {settings.frequency_hz} Hz, by up to 6.5 Hz")
    if any(stage.dead_pu >= stage.pickup_pu for stage in settings.undervoltage):
        raise ValueError("undervoltage: it would rest before it picked up; set dead_pu below pickup_pu")


def _delta_cts_suffice(settings: "Settings") -> None:
    windings = settings.winding_connections
    joined = ["hv", *(WINDINGS[at] for at, winding in enumerate(windings) if winding.connection == "a")]
    guarded = [element.side for element in settings.restricted_earth]
    for key, names in (
        ("restricted_earth", [*guarded, *joined] if set(guarded) & set(joined) else guarded),
        ("overcurrent", [stage.side for stage in settings.overcurrent if stage.quantity == "earth"]),
        ("directional_overcurrent", [stage.side for stage in settings.directional_overcurrent]),
        ("distance", [settings.distance.side] if settings.distance else []),
    ):
        for name in (name for name in names if getattr(settings.sides, name).ct_connection != "star"):
            raise ValueError(f"{key}: it needs earth current, which the delta CTs of sides.{name} lose; remove it")


def _signals_exist(settings: "Settings") -> None:
    settings.logic_steps()
    results = [result.name for result in settings.logic]
    tables = [f"sides.{name}" for name in settings.side_names]
    own = [name for name in FUNCTIONS if name != "logic"]
    stages = [f"{name}[{stage + 1}]" for name in own for stage in range(limits.MAX_STAGES)]
    for where, names, known in (
        ("trip_matrix", list(settings.trip_matrix), [*own, *stages, *results]),
        ("trip_matrix", [f"sides.{n}" for row in settings.trip_matrix.values() for n in row], tables),
        ("outputs", [name for block in settings.outputs for name in block.signals], settings.output_signals),
    ):
        for name in names:
            try:
                look_up(name, dict.fromkeys(known))
            except ValueError as error:
                raise ValueError(f"{where}: {error}") from None
    blocks = [DATA_SET, "Status", *(block.name for block in settings.outputs)]
    if len(set(blocks)) < len(blocks) or len({block.app_id for block in settings.control_blocks}) <= len(
        settings.outputs
    ):
        raise ValueError(f"outputs: give each its own app_id, and its own name other than {DATA_SET} and Status")


def _groups_are_whole(settings: "Settings") -> None:
    for number, group in enumerate(settings.groups, 2):
        if other := set(group) - set(GROUP_KEYS):
            raise ValueError(f"group {number}: it cannot change {other.pop()!r}; only {', '.join(GROUP_KEYS)}")
        try:
            changed = settings.in_group(number)
        except InputError as error:
            raise ValueError(str(error)) from None
        if changed.turn_fault.regions != settings.turn_fault.regions:
            raise ValueError(f"group {number}: turn_fault.regions is the same in every group; move it out")
    if any((entry.group or 2) > settings.group_count for entry in settings.inputs if entry.kind == "group"):
        raise ValueError("inputs: one chooses a setting group that is not there; add a [[groups]] table for it")


CHECKS = (
    _sides_match_the_windings, _streams_exist, _functions_have_inputs, _delta_cts_suffice, _signals_exist,
    _groups_are_whole,
)  # fmt: skip
