"""Puts our own relay on the test set: frames in and GOOSE out as over a link, but as fast as they can be made."""

import contextlib
import re
from collections.abc import Sequence
from pathlib import Path

import tomli_w

from ied.relay.relay import Relay
from ied.settings import Settings
from ied.study import type_plan
from processbus.errors import InputError
from processbus.ethernet import NS, Batch
from processbus.links import Link
from processbus.support import documents
from processbus.support.files import save
from processbus.support.kernel import Array
from processbus.support.trip_signals import FUNCTIONS, signal_count
from sv_publisher.bench import LOCAL_ADDRESS
from sv_publisher.testset import command
from sv_publisher.testset.plan import Plan, load_plan
from sv_publisher.testset.rig import Port


def on_the_bench(settings: Settings) -> Settings:
    """As for a test on the bench: outputs unlatched and unblocked, no GOOSE inputs or logic, and streams to feed."""
    data = settings.model_dump(exclude_none=True, exclude_unset=True)
    data |= {"goose": data.get("goose", {}), "streams": data.get("streams", [])}
    data.update(mode="on", simulation=False, inputs=[], logic=[], trip_matrix={}, outputs=[], groups=[])
    data["goose"]["booleans"] = max(settings.signal_count, signal_count(data | {"goose": {}}))
    data["goose"]["latch"] = False
    for stream in data["streams"]:
        stream.pop("source", None)
    for index, side in settings.live_sides.items() if not settings.streams else ():
        name = settings.side_names[index]
        data["streams"].append({"sv_id": name, "sample_rate": settings.sample_rate})
        data["sides"][name] |= {"stream": name} | ({"neutral": 4} if side.record and side.record.neutral else {})
    changed = documents.validate(Settings, data, settings.name)
    return settings.model_copy(update=dict(changed))  # a copy keeps the trained regions


def switched_off(settings: Settings, names: Sequence[str]) -> Settings:
    """Each name is a function's, or one stage's like `overcurrent[2]`."""
    changes: dict[str, object] = {}
    known = {
        f"{name}[{at + 1}]"
        for name in FUNCTIONS
        if isinstance(own := getattr(settings, name), list)
        for at in range(len(own))
    }
    if unknown := set(names) - known - set(FUNCTIONS):
        choices = ", ".join([*FUNCTIONS, *sorted(known)])
        raise InputError(f"switch_off: these settings have no {unknown.pop()}; choose from: {choices}")
    for name in {re.sub(r"\[.*", "", name) for name in names}:
        given = getattr(settings, name)
        if isinstance(given, list):
            changes[name] = [one for at, one in enumerate(given, 1) if not {name, f"{name}[{at}]"} & set(names)]
        else:
            changes[name] = given.model_copy(update={"enabled": False}) if hasattr(given, "enabled") else None
    return settings.model_copy(update=changes)


class EnginePort:
    address, block_s, shots = LOCAL_ADDRESS, 1.0, 1

    def __init__(self, settings: Settings) -> None:
        self._settings = on_the_bench(settings)
        self._relay = Relay([self._settings], Link.address)

    def restart(self, switch_off: Sequence[str]) -> bool:
        self._relay = Relay([switched_off(self._settings, switch_off)], Link.address)
        return True

    def exchange(self, batch: Batch, lans: Array, until_s: float) -> list[tuple[float, bytes]]:
        at, heard = 0, []
        while at < batch.count:
            at = self._relay.advance(batch, at)
            heard += [(time_ns / NS, frame) for time_ns, frame in self._relay.take_goose()]
        return heard


def plan_for(settings: Settings) -> Plan:
    return documents.validate(Plan, type_plan.derive(on_the_bench(settings)), f"the plan derived for {settings.name}")


def write_plan(settings: Settings, path: Path) -> None:
    save(path, tomli_w.dumps(plan_for(settings).model_dump(exclude_unset=True, exclude_none=True)))


def run(
    settings: Settings,
    config: str,
    plan_name: str | None,
    interfaces: Sequence[str],
    priority: int | None,
    only: Sequence[str],
    outputs: tuple[bool, Path | None, Path | None],
) -> None:
    if interfaces and not settings.streams:
        raise InputError(f"{config}: it names no [[streams]], so no relay can be tested live; leave --interface out")
    plan = load_plan(plan_name) if plan_name else plan_for(settings)
    for check in () if interfaces else plan.tests:  # refuse before the first test runs
        switched_off(settings, [*plan.switch_off, *check.switch_off])
    way = f"live on {' and '.join(interfaces)}" if interfaces else "in the engine"
    with contextlib.ExitStack() as stack:
        port: Port = (
            stack.enter_context(command.live_port(interfaces, priority)) if interfaces else EnginePort(settings)
        )
        command.test(plan, f"{config}, settings {settings.digest}, {way}", port, only, command.Outputs(*outputs))
