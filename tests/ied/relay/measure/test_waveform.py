"""Measures of a wave's shape, against closed forms."""

import numpy as np
import pytest

from ied.relay.measure import waveform


@pytest.mark.parametrize("cycle", [80.0, 66.67, 81.3])
@pytest.mark.parametrize(("order", "expected"), [(0, 0.0), (2, 0.3 / np.sqrt(2)), (3, 0.0), (4, 0.3 / np.sqrt(2))])
def test_only_even_harmonics_are_asymmetry(cycle, order, expected):
    angles = 2 * np.pi * np.arange(round(1.5 * cycle)) / cycle
    wave = 5 * np.sin(angles + 1) + 0.3 * np.cos(order * angles)
    assert waveform.asymmetry(wave, cycle / 2) == pytest.approx(expected, abs=0.005)
