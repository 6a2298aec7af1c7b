"""The adaptive former, against its published table."""

import math

import numpy as np
import pytest

from ied.relay.measure import orthogonal
from tests.support import former_response


@pytest.mark.parametrize(
    ("taps", "step_ms", "a", "b"),
    [
        (14, 1.75, [0.0754, 0.1513, 0.0913, -0.0182], [0.0883, 0.0838, -0.1030, -0.1147]),
        (16, 1.6, [0.0492, 0.1299, 0.1189, -0.0235], [0.0407, 0.0675, -0.0261, -0.0594]),
        (18, 1.35, [0.0471, 0.1200, 0.1111, -0.0187], [0.0588, 0.1002, -0.0074, -0.0729]),
    ],
)
def test_former_coefficients_match_the_published_table(taps, step_ms, a, b):
    ours = orthogonal.filters(taps, math.tau * step_ms / 20)
    assert np.array(ours)[:, [0, 1, 2, -1]] == pytest.approx(np.array([a, b]), abs=1e-4)


@pytest.mark.parametrize(
    ("rate", "nominal"),
    [(1200, 60), (2400, 50), (4000, 50), (4000, 60), (4800, 50), (5760, 60), (14400, 50), (15360, 60)],
)
def test_former_keeps_amplitude_and_quadrature_off_nominal(rate, nominal):
    for hz in nominal * np.linspace(0.9, 1.1, 9):
        angles = math.tau * hz * np.arange(rate // 4) / rate
        ends, phasors = former_response(np.cos(angles) + 0.5, rate, nominal)
        settled = (phasors * np.exp(-1j * angles[ends]))[ends > 0.1 * rate]
        assert np.abs(settled) == pytest.approx(1, abs=0.01)
        assert np.ptp(np.angle(settled, deg=True)) < 0.1  # any error in the 90° would make the angle swing


def test_former_never_gives_nan_or_a_spike():
    random = np.random.default_rng(1)
    for _ in range(60):
        wave = np.cos(math.tau * random.uniform(45, 55) * np.arange(1200) / 4000 + random.uniform(0, 7))
        wave *= np.repeat(random.choice([0, 1e-9, 0.1, 1], 6), 200)
        assert (
            np.abs(former_response(wave + random.choice([0, 1e-3]) * random.standard_normal(1200), 4000, 50)[1]).max()
            < 1.35
        )
