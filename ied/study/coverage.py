"""What a bay's settings do not cover, in plain words: by their nature, and as a campaign found."""

from collections import Counter
from collections.abc import Iterator, Sequence

from ied.settings import Settings
from ied.settings.relay import enabled_functions
from ied.study.campaign import CaseResult, Conditions
from ied.study.cases import CLASSES, has_voltages
from processbus.support import vector_group

_FAINT = "faint_turns"  # it is there to find the limit, so a miss in it is no failure
_UNPROTECTED = {
    "differential": "The differential is switched off, and with it the main protection of the zone.",
    "turn_fault": "turn_fault is switched off, so shorted turns are found only at the differential's pickup.",
    "overcurrent": "There is no [[overcurrent]] stage, so nothing trips for a fault outside that is not cleared.",
    "overflux": "There is no [overflux], so nothing trips for lasting overvoltage or underfrequency.",
    "breaker_failure": "There is no [breaker_failure], so nothing acts if a breaker stays closed after a trip.",
}


def _by_nature(settings: Settings, conditions: Conditions) -> Iterator[str]:
    assert settings.transformer
    enabled, windings = enabled_functions(settings), vector_group.parse(settings.transformer.vector_group)
    yield from (sentence for function, sentence in _UNPROTECTED.items() if function not in enabled)
    if not (conditions.voltages and has_voltages(settings)):
        yield "There are no voltages, so model, distance and overflux cannot run, and faults take longer to trip."
    for index in (one for one in settings.live_sides if one < len(windings)):
        name, winding = settings.side_names[index], windings[index]
        guarded = {element.side for element in settings.restricted_earth}
        if winding.earthed and winding.connection != "a" and name not in guarded:
            yield (
                f"The {name} winding has no [[restricted_earth]], so an earth fault near its star point may go unseen, "
                "and more of the winding if it is earthed through a resistor."
            )
        elif index and not winding.earthed:
            yield f"The {name} winding is not earthed, so one phase to earth there draws too little current to trip."


def _sensitivity(cases: Sequence[CaseResult]) -> Iterator[str]:
    missed = [case.turns_pu or 0.0 for case in cases if case.trip_s is None]
    found = [case.turns_pu or 0.0 for case in cases if case.trip_s is not None]
    if missed:
        yield f"Shorted turns that draw little may be missed: the largest that was drew {max(missed):.4f} pu."
    elif found:
        yield f"Shorted turns that draw less than {min(found):.4f} pu were not tried."


def _failures(name: str, cases: Sequence[CaseResult]) -> Iterator[str]:
    counts = Counter(case.verdict for case in cases) + Counter(false_alarm=sum(case.false_alarm for case in cases))
    wording = {
        "false_trip": "trips when it must not",
        "false_alarm": "raises a false alarm",
        "missed": "misses the fault",
        "slow": "trips late",
    }
    if found := [f"{words} in {counts[verdict]}" for verdict, words in wording.items() if counts[verdict]]:
        example = next(case for case in cases if case.verdict != "correct" or case.false_alarm)
        yield (
            f"{name.replace('_', ' ').capitalize()}: of {len(cases)} case{'s' * (len(cases) > 1)}, the relay "
            f"{', and '.join(found)} (for example {name}:{example.seed})."
        )


def not_covered(settings: Settings, conditions: Conditions, results: Sequence[CaseResult]) -> Iterator[str]:
    yield from _by_nature(settings, conditions)
    for name in CLASSES:
        cases = [case for case in results if case.name == name]
        yield from _sensitivity(cases) if name == _FAINT else _failures(name, cases)
