"""Finds wiring and nameplate mistakes from load current, which must enter on one side and leave on the others."""

import cmath
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ied.commission.load import LEAST_LOAD_PU, Load, referred_currents
from ied.relay.measure.fourier import LEAD
from ied.relay.measure.healthy import CT_ERROR
from ied.relay.measure.zone import side_matrices
from ied.settings import Settings
from processbus.support import vector_group
from processbus.support.kernel import Array
from processbus.support.sides import winding_number
from processbus.support.three_phase import CT_GAINS, CT_MATRICES, PHASE_ORDERS

_OTHER_ROTATION = {"ABC": "ACB", "ACB": "ABC"}
_LIVE_VOLTAGE_PU = 0.05
_MAGNETISING_PU, _MAGNETISING_UNBALANCE_PU = 0.01, 0.002
_STEP = math.pi / 6


def _positive(rotation: str, phasors: Array) -> complex:
    return complex(phasors[PHASE_ORDERS[rotation]] @ np.array([1, LEAD, LEAD**2]) / 3)


def _arrangement(phasors: Array) -> tuple[str, int | None]:
    """The rotation, and the one reversed phase, that make them most nearly a balanced set."""
    ways = itertools.product(PHASE_ORDERS, (None, 0, 1, 2))
    return max(ways, key=lambda way: abs(_positive(way[0], phasors * [-1 if p == way[1] else 1 for p in range(3)])))


def _measured_sets(settings: Settings, load: Load) -> dict[str, Array]:
    return {
        f"sides.{settings.side_names[side]}.{key}": phasors
        for side in settings.live_sides
        for key, phasors, least in (
            ("currents", load.currents[side], LEAST_LOAD_PU),
            ("voltages", load.voltages[side], _LIVE_VOLTAGE_PU),
        )
        if np.abs(phasors).max() > least
    }


def _lacks_a_phase(phasors: Array) -> bool:
    return bool(np.abs(phasors).min() < 0.5 * np.abs(phasors).max())


def _three_phase(where: str, phasors: Array, rotation: str) -> Iterator[str]:
    sizes, (found, flipped) = np.abs(phasors), _arrangement(phasors)
    if _lacks_a_phase(phasors):
        yield (
            f"{where}: phase {'ABC'[sizes.argmin()]} reads {sizes.min() / sizes.max():.0%} of the others; check "
            "its circuit and channel number"
        )
        return
    if found != rotation:
        yield f"{where}: the phase order is {'-'.join(found)}, unlike the rest; swap two of the channel numbers"
    if flipped is not None:
        yield f"{where}: the polarity of phase {'ABC'[flipped]} alone is reversed; correct its wiring"


def _ratio_tolerance(settings: Settings) -> float:
    assert settings.transformer
    return settings.transformer.ratio_range_percent / 100 + CT_ERROR


def _load_currents(settings: Settings, load: Load) -> dict[int, complex]:
    return {side: _positive(settings.phase_rotation, own) for side, own in referred_currents(settings, load).items()}


def _balances(settings: Settings, currents: list[complex]) -> bool:
    return abs(sum(currents)) < _ratio_tolerance(settings) * max(map(abs, currents)) + _MAGNETISING_PU


def _reconnected(settings: Settings, load: Load, side: int, connection: str) -> tuple[Settings, Load]:
    given, currents = settings.all_sides[side], load.currents.copy()
    own = [index for index, name in enumerate(settings.side_names) if winding_number(name) == side]
    currents[own] *= CT_GAINS[given.ct_connection] / CT_GAINS[connection]
    changed = {settings.side_names[side]: given.model_copy(update={"ct_connection": connection})}
    sides = settings.sides.model_copy(update=changed)
    return settings.model_copy(update={"sides": sides}), replace(load, currents=currents)


def _ct_connection(settings: Settings, load: Load) -> tuple[Settings, Load, list[str]]:
    """Delta CTs turn the current by 30° and raise it by √3. No tap, vector group or polarity does both."""
    windings = [side for side in settings.live_sides if side < len(settings.windings)]
    ways = [(0, settings.all_sides[0].ct_connection), *itertools.product(windings, CT_MATRICES)]
    for reversed_side, (side, connection) in itertools.product([None, *settings.live_sides], ways):
        tried = _reconnected(settings, load, side, connection)
        if _balances(settings, [-i if own == reversed_side else i for own, i in _load_currents(*tried).items()]):
            finding = (
                f"sides.{settings.side_names[side]}.ct_connection: its CTs are connected in "
                f'{connection.partition("_")[0]}; set ct_connection = "{connection}"'
            )
            return *tried, [finding] * (connection != settings.all_sides[side].ct_connection)
    return settings, load, []


def _voltage_steps(settings: Settings, load: Load, first: int, side: int) -> int | None:
    matrices = side_matrices(settings)[1]
    ours, theirs = (_positive(settings.phase_rotation, matrices[one] @ load.voltages[one]) for one in (first, side))
    return round(cmath.phase(ours / theirs) / _STEP) % 12 if abs(ours) > 0.5 and abs(theirs) > 0.5 else None


def _balance(settings: Settings, load: Load) -> Iterator[str]:
    assert settings.transformer
    currents = _load_currents(settings, load)
    first, *others = currents

    def error(side: int, steps: int) -> float:
        return abs(sum(currents.values()) + currents[side] * (cmath.exp(1j * _STEP * steps) - 1))

    side, steps = min(itertools.product(others, range(12)), key=lambda turn: error(*turn))
    where, clock = (
        f"sides.{settings.side_names[side]}",
        vector_group.parse(settings.transformer.vector_group)[winding_number(settings.side_names[side])].clock,
    )
    if min(abs(currents[side]), abs(currents[first])) < LEAST_LOAD_PU / 2:
        yield f"{where}: load current flows on one side only; check the streams and channel numbers"
        return
    # The voltages tell a turned vector group from reversed CTs.
    voltage_steps = _voltage_steps(settings, load, first, side)
    group_steps = (
        voltage_steps if voltage_steps is not None and steps % 6 == voltage_steps % 6 else 0 if steps == 6 else steps
    )
    if group_steps != steps:
        yield (
            f"{where}.polarity: its currents are reversed against the other side's; change the polarity of whichever "
            "side's CTs face away"
        )
    if group_steps and voltage_steps == 0:
        cause = (
            "one side's CTs are connected in delta; set its ct_connection, and scale its channels by the CT ratio alone"
            if steps % 2
            else "the phase order is rotated; correct the channel numbers"
        )
        degrees = 30 * min(steps, 12 - steps)
        yield f"{where}.currents: they are turned by {degrees}° but the voltages are not, so {cause}"
    elif group_steps:
        shown = (clock + (group_steps if settings.phase_rotation == "ABC" else -group_steps)) % 12
        yield (
            f"transformer.vector_group: {settings.side_names[side]} shows clock number {shown}, not {clock}; "
            "correct it, or the phase naming"
        )
    ratio = abs(currents[side]) / abs(sum(currents.values()) - currents[side])
    if abs(ratio - 1) > _ratio_tolerance(settings):
        yield (
            f"{where}: the ratio is wrong: its current is {ratio:.2f} times what the others imply; check rated_kv, "
            "the CT ratio and amperes_per_count"
        )


def _gain_of(settings: Settings, load: Load, side: int, phase: int) -> tuple[float, float]:
    """How high one CT reads, if that and the tap explain the differential; and how much is then left unexplained."""
    referred, own = referred_currents(settings, load), load.currents[side]
    hv, differential = referred[next(iter(referred))], np.sum(list(referred.values()), axis=0)
    # The tap, a balanced current such as the magnetising one, and this CT's error.
    causes = np.column_stack([hv, 1j * hv, side_matrices(settings)[0][side][:, phase] * own[phase]])
    shares = np.linalg.lstsq(
        np.vstack([causes.real, causes.imag]), np.r_[differential.real, differential.imag], rcond=None
    )[0]
    excess = shares[2] / (1 - shares[0] if side == next(iter(referred)) else 1)
    return 1 / max(1 - excess, 1e-6), float(np.linalg.norm(differential - causes @ shares))


def _one_ct(settings: Settings, load: Load) -> Iterator[str]:
    """The load may be unbalanced, but it must be so alike on every side."""
    suspects = {}
    for side, phase in itertools.product(settings.live_sides, range(3)):
        own, (gain, unexplained) = load.currents[side], _gain_of(settings, load, side, phase)
        error = own[phase] * (1 - 1 / gain)
        if abs(gain - 1) > CT_ERROR and abs(error) > _MAGNETISING_UNBALANCE_PU and unexplained < 0.4 * abs(error):
            # With windings alike, one side's CT that reads high looks like the other's that reads low. But three
            # true currents add up to nearly nothing.
            suspects[side, phase, gain] = unexplained + abs(own.sum() - error) - abs(own.sum())
    for side, phase, gain in sorted(suspects, key=suspects.__getitem__)[:1]:
        yield (
            f"sides.{settings.side_names[side]}.currents: the CT of phase {'ABC'[phase]} reads {abs(gain - 1):.0%} "
            f"{'high' if gain > 1 else 'low'} against the other side; check its tap and ratio"
        )


def _across_the_zone(settings: Settings, load: Load) -> list[str]:
    settings, load, found = _ct_connection(settings, load)
    if _balances(settings, list(_load_currents(settings, load).values())):
        return [*found, *_one_ct(settings, load)]
    problems = list(_balance(settings, load))
    only_the_ratio = all("ratio is wrong" in line for line in problems)  # one CT that is far out moves it too
    return found + (only_the_ratio and list(_one_ct(settings, load)) or problems)


def findings(settings: Settings, load: Load) -> list[str]:
    found, sets, other = [], _measured_sets(settings, load), _OTHER_ROTATION[settings.phase_rotation]
    if {_arrangement(phasors)[0] for phasors in sets.values() if not _lacks_a_phase(phasors)} == {other}:
        found.append(f'phase_rotation: the network rotates {"-".join(other)}; set phase_rotation = "{other}"')
        settings = settings.model_copy(update={"phase_rotation": other})
    for where, phasors in sets.items():
        found += _three_phase(where, phasors, settings.phase_rotation)
    for index, side in settings.live_sides.items():
        if (level := np.abs(load.voltages[index]).max()) > _LIVE_VOLTAGE_PU and not 0.75 < level < 1.25:
            where = f"sides.{settings.side_names[index]}.rated_kv"
            found.append(f"{where}: {level * side.rated_kv:.3g} kV is measured; check it, and the VT ratio")
    if settings.transformer and len(settings.live_sides) > 1 and not any(".currents" in line for line in found):
        found += _across_the_zone(settings, load)
    return found
