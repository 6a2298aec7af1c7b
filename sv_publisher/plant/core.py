"""A transformer's magnetic circuit. Each limb is a node that holds the EMF of a winding for the HV phase voltage."""

import math
from collections.abc import Sequence

import numpy as np

from sv_publisher.plant.circuit import Circuit
from sv_publisher.plant.equipment import Transformer

_KNEE_POINTS = np.array([-6, -4.5, -3.3, -2.3, -1.4, -0.5, 0.5, 1.7, 3.5])  # in multiples of the softness
_OUTER_LIMBS_AREA = 1.15  # both together, over a wound limb's


class Core:
    def __init__(self, circuit: Circuit, data: Transformer) -> None:
        self._circuit, self._data = circuit, data
        self._base_henry = data.base_ohm / circuit.nominal_omega
        self._rated_flux = data.hv_kv * 1000 * math.sqrt(2 / 3) / circuit.nominal_omega
        self.emfs = circuit.three_nodes()
        self._limbs = [circuit.core({node: 1.0}, self._limb_curve()) for node in self.emfs]
        for node in self.emfs if data.core_loss_percent else ():
            circuit.branch({node: 1.0}, data.base_ohm * 100 / data.core_loss_percent)
        # What the limbs' fluxes do not cancel returns through the tank, or first through the outer limbs.
        common, tank = dict.fromkeys(self.emfs, 1.0), 3 * self._base_henry * data.zero_sequence_magnetising_pu
        self._return: int | None = None
        if data.core == "three_limb":
            self._return = circuit.core(common, [(0.0, tank)])
        elif data.core == "five_limb":
            knee = _OUTER_LIMBS_AREA * data.knee_pu * self._rated_flux
            self._return = circuit.core(common, [(0.0, 3 * self._linear_henry), (knee, tank)])
        if data.buried_delta_percent:
            x_over_r = data.impedance_percent / data.resistance_percent
            circuit.branch(common, 3 * data.base_ohm * data.buried_delta_percent / 100 * complex(1 / x_over_r, 1))

    @property
    def _linear_henry(self) -> float:
        return self._base_henry * 100 / self._data.no_load_current_percent

    def _limb_curve(self) -> list[tuple[float, float]]:
        data, linear = self._data, self._linear_henry
        saturated, knee = self._base_henry * data.saturated_reactance_percent / 100, data.knee_pu * self._rated_flux
        if data.knee_softness_pu:
            # The share of the limb that is saturated rises as a logistic curve, so the current as its integral.
            shares = np.diff(np.logaddexp(0, _KNEE_POINTS)) / np.diff(_KNEE_POINTS)
            inductances = 1 / ((1 - shares) / linear + shares / saturated)
            corners = knee + _KNEE_POINTS * data.knee_softness_pu * self._rated_flux
            return [(0.0, linear), *zip(corners, [*inductances, saturated], strict=True)]
        if rounding := data.knee_rounding_pu * self._rated_flux:
            return [
                (0.0, linear),
                (knee - rounding, 20 * saturated),
                (knee, 2 * saturated),
                (knee + rounding, saturated),
            ]
        return [(0.0, linear), (knee, saturated)]

    def set_residual_flux(self, flux_pu: Sequence[float]) -> None:
        """Limbs that share a yoke can keep only fluxes that add up to nothing."""
        common = 0.0
        if self._return:
            common = sum(flux_pu) / 3
            self._circuit.set_flux(self._return, 0.0)
        for limb, flux in zip(self._limbs, flux_pu, strict=True):
            self._circuit.set_flux(limb, (flux - common) * self._rated_flux)
