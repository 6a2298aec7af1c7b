"""Is this CT good enough? The sizing formulas, the simulated CT, and a verdict for this relay."""

import math
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from ied.relay import engine
from ied.settings import Settings
from processbus.support.figures import figure
from processbus.support.kernel import Array
from sv_publisher.plant.ct import CtSet
from sv_publisher.plant.equipment import CT_CLASSES, CurrentTransformer

_OVERSAMPLING, _CYCLES = 8, 5
NEEDED_TRUE_MS = 3.0  # what the corrector and the external-fault detector work from
WANTED_BAND_EDGE_HZ, WANTED_RANGE = 0.1, 200.0
_LEAST_CURRENT_PU = 0.1


@dataclass(frozen=True)
class Duty:
    fault_a: float  # symmetrical RMS, primary
    time_constant_s: float
    frequency_hz: int = 50
    remanence: float = 0.0


@dataclass(frozen=True)
class Assessment:
    limit_factor: float
    needed_never_to_saturate: float
    needed_for_this_relay: float
    time_to_saturation_ms: float | None
    composite_error_percent: list[float]
    restored_error_percent: list[float]
    lower_band_edge_hz: float
    dynamic_range: float | None
    safe: bool
    verdict: str


def fault_current(duty: Duty, times_s: Array, inception: float = 0.0) -> Array:
    """Fully offset at an inception angle of 0."""
    wave = np.exp(-times_s / duty.time_constant_s) * math.cos(inception) - np.cos(
        math.tau * duty.frequency_hz * times_s + inception
    )
    return duty.fault_a * math.sqrt(2) * wave * (times_s >= 0)


def composite_errors(measured: Array, true: Array, cycle: int) -> Array:
    """For each whole cycle, as a share."""
    cycles = [
        wave[: len(true) // cycle * cycle].reshape(-1, cycle, *true.shape[1:]) for wave in (measured - true, true)
    ]
    return np.sqrt(np.mean(cycles[0] ** 2, axis=1) / np.mean(cycles[1] ** 2, axis=1))


def waveforms(
    ct: CurrentTransformer, duty: Duty, inception: float = 0.0, **corrector: object
) -> tuple[Array, Array, Array]:
    """Primary, secondary and restored current from the fault's start, in primary amperes."""
    rated_a, cycle = ct.primary_a or 1.0, 80
    rate, lead = cycle * duty.frequency_hz, 2 * cycle
    times_s = np.arange(-lead * _OVERSAMPLING, _CYCLES * cycle * _OVERSAMPLING) / rate / _OVERSAMPLING
    primary = np.outer(fault_current(duty, times_s, inception), [1, 0, 0])
    cts = CtSet(
        ct.model_copy(update={"remanence": (duty.remanence, 0, 0)}),
        rated_a,
        duty.frequency_hz,
        1 / rate / _OVERSAMPLING,
    )
    inputs = np.full((lead + _CYCLES * cycle, 1, 7), np.nan)
    inputs[:, 0, :3] = cts.measure(primary)[::_OVERSAMPLING]
    side = {"rated_kv": 1000 / math.sqrt(3), "corrector": corrector}  # so that 1 pu is the CT's rated current
    settings = Settings.model_validate(
        {"rated_mva": min(max(rated_a, 0.01), 5000), "frequency_hz": duty.frequency_hz, "sides": {"hv": side}}
    )
    restored = engine.run(settings, inputs, rate)["restored"][lead:, 0, 0]
    return primary[lead * _OVERSAMPLING :: _OVERSAMPLING, 0], inputs[lead:, 0, 0], restored


def _flux_demand(ct: CurrentTransformer, duty: Duty) -> tuple[Array, Array]:
    """The most flux by each instant, at the worst inception angle, over that of the symmetrical current."""
    omega, times_s = math.tau * duty.frequency_hz, np.arange(0, 0.1 + 5 * duty.time_constant_s, 5e-5)[:40_000]
    reactance, secondary_s = omega * ct.burden_mh / 1000, ct.secondary_time_constant_s
    most, leak = np.zeros(len(times_s)), np.exp(-np.minimum(times_s / secondary_s, 500))
    for inception in np.radians(np.arange(0, 180, 3)):
        current = fault_current(duty, times_s, inception) / duty.fault_a / math.sqrt(2)
        flux = ct.loop_ohm * omega * leak * np.cumsum(current / leak) * 5e-5 + reactance * current
        most = np.maximum(most, np.abs(flux))
    return times_s, np.maximum.accumulate(most) / math.hypot(ct.loop_ohm, reactance)


def _verdict(
    ct: CurrentTransformer, saturates_ms: float | None, needed: float, band_edge_hz: float, remanence: float
) -> tuple[bool, str]:
    if saturates_ms is not None and saturates_ms < NEEDED_TRUE_MS:
        return False, (
            f"NOT SAFE: it can saturate after {saturates_ms:.1f} ms, and the relay needs {NEEDED_TRUE_MS:g} ms of "
            f"true current to know an external fault. Choose a limit factor of {math.ceil(needed)} or more, "
            "or a smaller burden."
        )
    if ct.secondary_time_constant_s < 0.05:
        return (
            False,
            (
                f"NOT SAFE: with a lower band edge of {band_edge_hz:.2g} Hz it distorts an offset current and leaves "
                "a tail. Choose a longer time constant."
            ),
        )
    offset = " It loses the offset, so use the same class on every side." * (band_edge_hz > WANTED_BAND_EDGE_HZ)
    if saturates_ms is None:
        return True, f"SAFE: it never saturates at this fault level.{offset}"
    caution = " With over 60 % remanence a rare inrush can still trip; prefer class PR or TPY." * (remanence > 0.6)
    return (
        True,
        (
            f"SAFE: it can saturate after {saturates_ms:.1f} ms, which is more than the {NEEDED_TRUE_MS:g} ms that "
            f"the relay needs.{offset}{caution}"
        ),
    )


def assess(ct: CurrentTransformer, duty: Duty) -> Assessment:
    omega, network_s, secondary_s = math.tau * duty.frequency_hz, duty.time_constant_s, ct.secondary_time_constant_s
    symmetrical = ct.knee_flux(duty.frequency_hz) * omega / math.hypot(ct.loop_ohm, omega * ct.burden_mh / 1000)
    limit_factor = symmetrical / math.sqrt(2) / ct.secondary_a
    remanence = min(duty.remanence, CT_CLASSES[ct.protection_class][1])
    level = duty.fault_a / (ct.primary_a or 1.0) / (1 - remanence)
    share = (
        (network_s / secondary_s) ** (secondary_s / (secondary_s - network_s))
        if secondary_s != network_s
        else 1 / math.e
    )
    times_s, demand = _flux_demand(ct, duty)
    saturated = np.flatnonzero((level * demand > limit_factor) & (ct.core != "linear"))
    saturates_ms = round(float(times_s[saturated[0]]) * 1000, 2) if len(saturated) else None
    needed, band_edge_hz = (
        level * float(np.interp(NEEDED_TRUE_MS / 1000, times_s, demand)),
        1 / (math.tau * secondary_s),
    )
    true, secondary, restored = waveforms(ct, duty)
    errors = [(100 * composite_errors(wave, true, 80)).round(1).tolist() for wave in (secondary, restored)]
    return Assessment(
        round(limit_factor, 2),
        round(level * (1 + omega * secondary_s * share), 1),
        round(needed, 2),
        saturates_ms,
        errors[0],
        errors[1],
        round(band_edge_hz, 4),
        None if ct.core == "linear" else round(limit_factor / _LEAST_CURRENT_PU),
        *_verdict(ct, saturates_ms, needed, band_edge_hz, remanence),
    )


def as_lines(found: Assessment) -> list[str]:
    saturation = (
        "never"
        if found.time_to_saturation_ms is None
        else f"{found.time_to_saturation_ms:g} ms, at the worst inception angle"
    )
    span = (
        "unlimited"
        if found.dynamic_range is None
        else f"{found.dynamic_range:g}:1 from {_LEAST_CURRENT_PU:g} of rated current"
    )
    return [
        (
            f"limit factor        {found.limit_factor:g}; this relay needs {found.needed_for_this_relay:g}, and never "
            f"to saturate takes {found.needed_never_to_saturate:g}"
        ),
        f"time to saturation  {saturation}",
        f"composite error     {', '.join(map(str, found.composite_error_percent))} % in the first cycles",
        f"  once restored     {', '.join(map(str, found.restored_error_percent))} %",
        f"lower band edge     {found.lower_band_edge_hz:g} Hz; under {WANTED_BAND_EDGE_HZ:g} Hz keeps the offset",
        f"dynamic range       {span}; {WANTED_RANGE:g}:1 is wanted",
        found.verdict,
    ]


def plot(ct: CurrentTransformer, duty: Duty) -> Figure:
    whole, (currents, band) = figure(11, 3.8, 1, 2, width_ratios=(2, 1))
    for wave, label, style in zip(
        waveforms(ct, duty), ("primary", "secondary × ratio", "restored"), ("k", "C3", "C0--"), strict=True
    ):
        currents.plot(np.arange(len(wave)) / 80 / duty.frequency_hz * 1000, wave, style, label=label, linewidth=1.2)
    currents.set(xlabel="ms", ylabel="A", title="Fully offset fault current")
    currents.legend(loc="upper right", ncols=3, fontsize=8)
    frequencies = np.logspace(-3, 3, 200)
    lag = 1j * math.tau * frequencies * ct.secondary_time_constant_s
    band.semilogx(
        frequencies, np.abs(lag / (1 + lag * (1 + 1j * math.tau * frequencies * ct.burden_mh / 1000 / ct.loss_ohm)))
    )
    band.axvline(WANTED_BAND_EDGE_HZ, color="k", linestyle=":", linewidth=1)
    band.set(xlabel="Hz", ylabel="gain", title="Unsaturated response")
    return whole
