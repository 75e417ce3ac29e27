"""Two forward models in NumPy, called alike by every sampler. `calls` counts the evaluations."""

from typing import Any

import numpy as np


class Pulses:
    """Four pulses in noise, of which three overlap."""

    bounds = {"height": (2.5, 3.5), "center": (-1.0, 1.0), "width": (0.01, 0.21)}
    counts, noise = (0, 8), (2.0, 2.0)

    def __init__(self) -> None:
        self.calls, self.t = 0, np.linspace(-1, 1, 500)
        truth = np.array([[3.3, 2.6, 3.4, 2.9], [-0.2, -0.1, 0.0, 0.3], [0.1] * 4])
        self.observed = self.forward(*truth) + 2 * np.random.RandomState(42).randn(500)

    def forward(self, height: np.ndarray, center: np.ndarray, width: np.ndarray) -> np.ndarray:
        self.calls += 1
        offset = self.t - center[:, None]
        return (height[:, None] * np.exp(-(offset**2) / (2 * width[:, None] ** 2))).sum(0)


class Layers:
    """Rayleigh-wave dispersion of Voronoi layers, by disba, with an unknown level of noise."""

    bounds = {"depth": (0.0, 150.0), "u": (0.0, 1.0)}
    counts, noise = (4, 15), (0.001, 0.1)

    def __init__(self) -> None:
        self.calls, self.periods = 0, np.geomspace(3, 80, 20)
        thickness = np.array([10, 10, 15, 20, 20, 20, 20, 20, 0.0])
        speed = np.array([3.38, 3.44, 3.66, 4.25, 4.35, 4.32, 4.315, 4.38, 4.5])
        scatter = np.random.RandomState(30).normal(0, 0.02, 20)
        self.observed = self._dispersion(thickness, speed) + scatter

    def forward(self, depth: np.ndarray, u: np.ndarray) -> np.ndarray:
        """`u` places a layer's speed between limits that grow with its depth."""
        self.calls += 1
        order, knots = np.argsort(depth), [0, 20, 60, 150]
        z = depth[order]
        low = np.interp(z, knots, [2.2, 2.8, 3.3, 4])
        high = np.interp(z, knots, [3.9, 4.6, 4.8, 5])
        thickness = np.append(np.diff(np.r_[0, (z[1:] + z[:-1]) / 2]), 0)
        return self._dispersion(thickness, low + (high - low) * u[order])

    def _dispersion(self, thickness: np.ndarray, speed: np.ndarray) -> np.ndarray:
        """Infinite, and so impossible, where no root is found."""
        from disba import DispersionError, PhaseDispersion

        solver = PhaseDispersion(thickness, 1.77 * speed, speed, 0.5664 * speed + 0.77)
        try:
            return solver(self.periods, mode=0, wave="rayleigh").velocity
        except DispersionError:
            return np.full(len(self.periods), np.inf)


BOXES: dict[str, Any] = {"numpy_pulses": Pulses, "layers": Layers}


def log_likelihood(box: Any, predicted: np.ndarray, noise: float) -> float:
    misfit = predicted - box.observed
    return -0.5 * (misfit @ misfit) / noise**2 - misfit.size * np.log(noise)
