"""One state's run through a window, with its tangent linear model and the adjoint of that."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array

from geoassim.estimates.forecast import Forecast
from geoassim.estimates.window import Step
from geoassim.grids.vectors import Vectors
from geoassim.operators.jacobian import as_matrix
from geoassim.operators.observation_operator import ObservationOperator

# From a function of states (value, state), a state and perturbations: the perturbations carried.
Differences = Callable[[Callable[[np.ndarray], np.ndarray], np.ndarray, np.ndarray], np.ndarray]


class Derivatives:
    """Those of a model's legs and of H. A state is a vector, and perturbations are its columns."""

    def __init__(self, vectors: Vectors, by_differences: Differences, std: np.ndarray) -> None:
        self.vectors, self.by_differences, self.std = vectors, by_differences, std
        self._linear: dict[ObservationOperator, csr_array] = {}

    def tangent(self, leg: Forecast, x: np.ndarray, columns: np.ndarray) -> np.ndarray:
        if getattr(leg.model, "tangent", None):
            return leg.derivative("tangent", self.vectors, x, columns)
        return np.nan_to_num(self.by_differences(partial(leg.of_vectors, self.vectors), x, columns))

    def adjoint(self, leg: Forecast, x: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return leg.derivative("adjoint", self.vectors, x, columns)

    def jacobian(self, H: ObservationOperator, x: np.ndarray) -> csr_array:
        if H in self._linear:
            return self._linear[H]
        matrix = as_matrix(H, self.vectors, x, self.std)
        if all(getattr(function, "is_linear", False) for function, _ in H.functions.values()):
            self._linear[H] = matrix
        return matrix


class Trajectory:
    """Lists of model equivalents have one array for each step that has an H."""

    def __init__(self, steps: Sequence[Step], start: np.ndarray, derivatives: Derivatives) -> None:
        self.steps, self.derivatives = steps, derivatives
        vectors = derivatives.vectors
        layout = vectors.layout_of(None)
        self.states = [start]  # and at the end of each step that has legs
        self.stops, self.Hx, self.networks = [], [], []
        for step in steps:
            stops = list(step.stops(layout, vectors.split(self.states[-1][:, None])))
            self.stops.append([vectors.joined(columns)[:, 0] for columns in stops])
            self.states += self.stops[-1][-1:] * bool(step.legs)
            if step.H is not None:
                Hx, network, _ = step.equivalents(stops, layout)
                self.Hx.append(Hx[:, 0])
                self.networks.append(network)

    @cached_property
    def _jacobians(self) -> list[dict[int, csr_array]]:
        """For each step, by stop, the derivative of that stop's share of H(x)."""
        return [
            {
                number: csr_array(self.derivatives.jacobian(step.H, x).multiply(share[:, None]))
                for number, (x, share) in enumerate(zip(stops, step.shares, strict=True))
                if step.H is not None and share.any()
            }
            for step, stops in zip(self.steps, self.stops, strict=True)
        ]

    def tangent(self, columns: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Perturbations of the start, as those of `states` and those of `Hx`."""
        states, equivalents = [columns], []
        for step, stops, jacobians in zip(self.steps, self.stops, self._jacobians, strict=True):
            total = np.zeros((step.shares.shape[1], columns.shape[1]))
            for number in range(len(stops)):
                if number and columns.size:
                    leg = step.legs[number - 1]
                    columns = self.derivatives.tangent(leg, stops[number - 1], columns)
                if number in jacobians:
                    total += jacobians[number] @ columns
            states += [columns] * bool(step.legs)
            equivalents += [total] * (step.H is not None)
        return states, equivalents

    def adjoint(self, gradients: list[np.ndarray]) -> np.ndarray:
        """Gradients with respect to `Hx`, as those with respect to the start."""
        columns, left = np.zeros((len(self.states[0]), gradients[0].shape[1])), list(gradients)
        parts = zip(self.steps, self.stops, self._jacobians, strict=True)
        for step, stops, jacobians in reversed(list(parts)):
            own = None if step.H is None else left.pop()
            for number in reversed(range(len(stops))):
                if number in jacobians:
                    columns = columns + jacobians[number].T @ own
                if number and columns.any():
                    leg = step.legs[number - 1]
                    columns = self.derivatives.adjoint(leg, stops[number - 1], columns)
        return columns
