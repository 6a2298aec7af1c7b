"""Gives any case the further breakers that the settings have, and adds the faults that pass between two of them."""

import math
from typing import Any

from ied.settings import Settings
from ied.study.draw import CaseClass, Dice
from ied.study.site import Site
from processbus.support.sides import FURTHER, winding_of

_MOST_RING_PU = 1.0  # that flows from one breaker to the other
_AFTER_CLEARING_S = 0.3


def further_sides(settings: Settings) -> list[str]:
    return [name for index in settings.live_sides if (name := settings.side_names[index]) in FURTHER]


def _share_source(own: dict[str, Any], further: dict[str, Any], share: float, ring_ohm: float) -> None:
    """Together they are the source that was drawn. An angle between them drives the ring's current."""
    source = own["source"]
    apart_deg = math.degrees(ring_ohm * source["x1_ohm"] / share / (1 - share))
    for side, part, lead in ((own, 1 - share, share), (further, share, share - 1)):
        impedances = {key: value / part for key, value in source.items() if key.endswith("_ohm")}
        side["source"] = source | impedances | {"angle_deg": source.get("angle_deg", 0.0) + lead * apart_deg}


def add_breakers(data: dict[str, Any], settings: Settings, dice: Dice) -> None:
    """Each takes a share of its winding's source or loads, and has CTs of the same kind with errors of their own."""
    for name in further_sides(settings):
        winding, share, events = winding_of(name), dice.uniform(0.3, 0.7), data["events"]
        own = data.setdefault(winding, {})
        ct = own.get("ct", {}) | {"error_percent": dice.three(0.7)}
        if "remanence" in ct:
            most = max(map(abs, ct["remanence"]))
            ct |= {"remanence": dice.three(most), "limit_factor": ct["limit_factor"] * dice.log_uniform(0.7, 1.5)}
        shared = {key: own[key] for key in ("closed", "merging_unit") if key in own}
        further = data[name] = data.get(name, {}) | shared | {"ct": ct | data.get(name, {}).get("ct", {})}
        if "source" in own:
            base_ohm = getattr(settings.sides, winding).rated_kv ** 2 / settings.rated_mva
            _share_source(own, further, share, dice.uniform(-_MOST_RING_PU, _MOST_RING_PU) / base_ohm)
        else:
            for side, part in ((further, share), (own, 1 - share)):
                side["loads"] = [load | {"current_pu": load["current_pu"] * part} for load in own.get("loads", [])]
        for event in list(events):
            if event["kind"] == "open" and event["breaker"] == winding and dice.chance(0.7):
                events.append(event | {"breaker": name, "at_s": event["at_s"] + dice.uniform(0, 0.04)})
            elif event.get("place") == f"{winding}_bus" and dice.chance(0.5):
                event["place"] = f"{name}_bus"


def _between_breakers(site: Site) -> None:
    """A bolted fault beyond one breaker is fed through the other too, and one set of CTs is far the weaker."""
    further = site.choice(*site.further_sides)
    weak, cleared_after_s = site.choice(further, winding_of(further)), site.uniform(0.06, 0.2)
    remanence = [site.choice(-1, 1) * size for size in site.three(0.8, 0.4)]
    drawn = site.data[winding_of(further)]["ct"]
    site.data[further]["ct"] = {"limit_factor": drawn["limit_factor"]}
    site.data[weak]["ct"] |= {"limit_factor": site.uniform(10, 20), "remanence": remanence}
    ohms = site.ohms(winding_of(further), site.log_uniform(0.0005, 0.01))
    site.fault(
        winding_of(further),
        "bus",
        cleared_after_s + _AFTER_CLEARING_S,
        cleared_after_s=cleared_after_s,
        resistance_ohm=ohms,
    )


CLASSES = {"between_breakers": CaseClass(_between_breakers, applies=lambda settings: bool(further_sides(settings)))}
