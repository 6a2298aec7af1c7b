"""The ways in which a bay's three phases may be ordered and wired."""

from typing import Literal

import numpy as np

PhaseRotation = Literal["ABC", "ACB"]
CtConnection = Literal["star", "delta_ab", "delta_ac"]

PHASE_ORDERS = {"ABC": [0, 1, 2], "ACB": [0, 2, 1]}  # in which they peak
# Each turns the line currents into what the three leads carry.
CT_MATRICES = {
    "star": np.eye(3),
    "delta_ab": np.eye(3) - np.roll(np.eye(3), 1, axis=1),
    "delta_ac": np.eye(3) - np.roll(np.eye(3), -1, axis=1),
}
CT_GAINS = {"star": 1.0, "delta_ab": 3**0.5, "delta_ac": 3**0.5}  # for balanced current
