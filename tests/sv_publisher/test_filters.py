import numpy as np
import pytest
from scipy import signal

from sv_publisher.plant.filters import Filter, butterworth


@pytest.mark.parametrize("order", range(1, 9))
def test_the_anti_alias_filter_is_scipys_butterworth_across_blocks(order):
    values, ours = np.random.default_rng(order).normal(size=(400, 3)), Filter(butterworth(order, 1500.0, 16_000), 3)
    expected = signal.sosfilt(signal.butter(order, 1500.0, fs=16_000, output="sos"), values, axis=0)
    assert np.vstack([ours(values[:130]), ours(values[130:])]) == pytest.approx(expected, abs=1e-10)
