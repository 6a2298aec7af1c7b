"""Steel cores, against a CT model that is not the simulator's."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from ied.api import correct_ct
from ied.study.ct_check import composite_errors

RATE, RATED_A = 4000, 1000.0
# Magnetising current over rated peak, from the flux over that at the knee.
CURVES = {
    "power of 13": lambda flux: 2 * flux**13,
    "power of 25": lambda flux: 2 * flux**25,
    "hyperbolic sine": lambda flux: 2 * np.sinh(14 * flux) / np.sinh(14),
}


def through_a_ct(curve, amplitude, knee, inception=0.0, remanence=0.0):
    """Primary and secondary amperes of two idle cycles and five of a fault, into a resistive burden."""

    def primary(angle):
        return amplitude * (np.exp(-angle / 25) * np.cos(inception) - np.cos(angle + inception))

    def rise(angle, flux):
        return (primary(angle) - curve(flux)) / knee

    angles = np.arange(400) * 2 * np.pi / 80
    flux = solve_ivp(rise, (0, angles[-1]), [remanence], "LSODA", angles, rtol=1e-7, max_step=0.1).y[0]
    waves = primary(angles), primary(angles) - curve(flux)
    return [np.r_[np.zeros(160), wave] * RATED_A * np.sqrt(2) for wave in waves]


def errors(true, *waves):
    return [composite_errors(wave[160:], true[160:], 80) for wave in waves]


@pytest.mark.parametrize("curve", CURVES)
def test_saturated_cycles_are_restored_within_8_percent_and_nine_in_ten_within_20(curve):
    dice, restored_errors = np.random.default_rng(7), []
    for _ in range(40):
        drawn = dice.uniform(4, 20), dice.uniform(20, 60), dice.uniform(-1, 1), dice.uniform(-0.6, 0.6)
        true, delivered = through_a_ct(CURVES[curve], *drawn)
        before, after = errors(true, delivered, correct_ct(delivered, RATE, RATED_A))
        restored_errors += list(after[before > 0.3])
        assert (after < before + 0.05).all(), drawn
    assert len(restored_errors) > 50
    assert (np.percentile(restored_errors, [50, 90]) < [0.08, 0.2]).all()


def test_a_soft_knee_needs_the_fit():
    true, delivered = through_a_ct(CURVES["power of 13"], 5, 40)
    fitted, plain = errors(true, *(correct_ct(delivered, RATE, RATED_A, gradual=on) for on in (True, False)))
    assert fitted[2:].max() < 0.1 < 0.3 < plain[2:].max()


@pytest.mark.parametrize("amplitude", [2, 8, 40])
def test_a_true_ct_is_left_alone(amplitude):
    for inception in np.linspace(0, np.pi, 7):
        true, _ = through_a_ct(lambda flux: 0 * flux, amplitude, 40, inception)
        assert np.array_equal(correct_ct(true, RATE, RATED_A), true)
