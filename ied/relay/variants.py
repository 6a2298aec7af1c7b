"""Other settings for a bay that is running, put in force between two samples.

Configuring takes milliseconds, and perhaps a compilation, so it is done beforehand on a spare bay. What differs between
that and a bay with the first settings is just what the settings decide. Copying those bytes takes microseconds,
and leaves the history, the timers and all that was learnt as they are.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ied.relay import engine
from ied.relay.bay import Bay
from ied.settings import Settings
from ied.settings.relay import enabled_functions
from processbus.support.kernel import Array
from processbus.support.trip_signals import FUNCTIONS

_POOL_AT = Bay.dtype.fields["engine"][1] + engine.Engine.dtype.fields["pool"][1]  # type: ignore[index]


@dataclass(frozen=True)
class Variant:
    settings: Settings
    places: Array  # in a bay's bytes
    values: Array
    shapes: dict[str, object]  # a function whose shape changes starts afresh

    @classmethod
    def of(cls, settings: Settings, places: Array, values: Array) -> "Variant":
        """A timer goes on while it times the same thing, whatever its level and delay."""
        shapes: dict[str, object] = {}
        for name in enabled_functions(settings):
            given = getattr(settings, name)
            tables = given if isinstance(given, list) else [given]
            shapes[name] = [[getattr(one, key, None) for key in ("side", "quantity", "direction")] for one in tables]
        if settings.logic:
            shapes["logic"] = [[step[:2] for step in steps] for steps in settings.logic_steps()]
        return cls(settings, places, values, shapes)


class Variants:
    def __init__(self, bay: Array, settings: Settings, configure: Callable[[Bay, Settings], None]) -> None:
        """`bay` is an array of that one, which has these settings."""
        self._bay, self._bytes, self._configure = bay[0], bay.view(np.uint8), configure
        self._first = self.in_force = Variant.of(settings, np.zeros(0, int), np.zeros(0, np.uint8))

    def _image(self, settings: Settings) -> Array:
        spare = Bay.zeros(1)
        self._configure(spare[0], settings)
        spare[0].engine.pool_address = 0
        return spare.view(np.uint8)

    @functools.cached_property
    def _first_image(self) -> Array:
        return self._image(self._first.settings)

    def prepare(self, settings: Settings) -> Variant:
        """It does not touch the running bay, so another thread may do it."""
        image = self._image(settings)
        places = np.flatnonzero(image != self._first_image)
        return Variant.of(settings, places, image[places])

    def apply(self, variant: Variant, afresh: bool = False) -> None:
        before, first = self.in_force, self._first_image
        self._bytes[before.places] = first[before.places]
        for name in FUNCTIONS:
            if variant.shapes.get(name) != before.shapes.get(name) or afresh and name in variant.shapes:
                slot = engine.slot_of(name)
                state = slice(_POOL_AT + slot.start, _POOL_AT + slot.start + engine.state_size(name))
                self._bytes[state] = first[state]
                engine.forget(self._bay.engine, name)
        self._bytes[variant.places] = variant.values
        self.in_force = variant
