"""How two sets of settings differ, and whether a running relay can go from one to the other."""

import json
import re
from collections.abc import Iterator
from typing import Any

from ied.settings.consistency import GROUP_KEYS
from ied.settings.relay import Settings
from processbus.errors import InputError

# The rest describes what the relay is wired to, and what it has learnt of the bay depends on that.
_WHILE_RUNNING = re.compile(
    rf"({'|'.join(GROUP_KEYS)}|groups|control|clock|mode|simulation|accept_sync|goose\.(trip_pulse_s|latch))\b"
    r"|sides\.\w+\.(corrector|record)|transformer\.(?!vector_group)"
)


def _differing(old: Any, new: Any, path: str) -> Iterator[tuple[str, Any, Any]]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old | new:
            yield from _differing(old.get(key), new.get(key), f"{path}.{key}".lstrip("."))
    elif isinstance(old, list) and isinstance(new, list) and any(isinstance(one, dict) for one in old + new):
        for at in range(max(len(old), len(new))):
            yield from _differing((old[at:] or [None])[0], (new[at:] or [None])[0], f"{path}[{at + 1}]")
    elif old != new:
        yield path, old, new


def differences(old: Settings, new: Settings) -> list[tuple[str, str]]:
    """Each key that differs, and how."""
    before, after = (one.model_dump(mode="json", exclude_none=True) for one in (old, new))
    found = [
        (path, " to ".join("none" if value is None else json.dumps(value) for value in values))
        for path, *values in _differing(before, after, "")
    ]
    if old.group != new.group:
        found.insert(0, ("group", f"{old.group} to {new.group}"))
    if old.regions != new.regions:
        found.append(("turn_fault.regions", "other regions"))
    return found + [("inputs", "another layout in an SCL file")] * (old.input_layouts != new.input_layouts)


def describe_change(old: Settings, new: Settings, by: str) -> str:
    return f"by {by}: " + ("; ".join(f"{path} {how}" for path, how in differences(old, new)) or "nothing differs")


def check_reloadable(old: Settings, new: Settings, source: object) -> None:
    if fixed := [path for path, _ in differences(old, new) if not _WHILE_RUNNING.match(path)]:
        raise InputError(f"{source}: {', '.join(fixed[:5])} cannot change while the relay runs; restart it for that")
