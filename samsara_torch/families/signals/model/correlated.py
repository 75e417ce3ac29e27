"""Correlated Gaussian noise with sampled parameters, as a user describes it."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from samsara_torch.errors import ConfigError
from samsara_torch.families.signals.model.noise import Noise
from samsara_torch.model.placement import Placeable
from samsara_torch.model.priors import PriorSpec
from samsara_torch.noise.law import Law, Parameters

_LONGEST_SIMULATION = 5000
"""Points. Simulating inverts the whitening as a dense matrix."""


class NoiseModel(Placeable):
    """Gaussian noise whose covariance depends on global parameters. Give it as `sigma`.

    Define `whiten` and `log_det`, and name the parameters in `priors`. Both get each parameter by
    name, shaped [B, 1, 1] for B societies. Tensor attributes follow the run's device.

    Example:
        >>> class Autoregressive(st.NoiseModel):
        ...     priors = {"rho": (-0.9, 0.9)}
        ...
        ...     def whiten(self, series, rho):
        ...         first = series[..., :1] * (1 - rho**2).sqrt()
        ...         return torch.cat([first, series[..., 1:] - rho * series[..., :-1]], -1)
        ...
        ...     def log_det(self, rho):
        ...         return -(1 - rho**2).log()
    """

    priors: Mapping[str, PriorSpec] = {}
    """Of its global parameters. Those in the model's `globals` take their place."""

    def whiten(self, series: Tensor, **parameters: Tensor) -> Tensor:
        """The linear map that turns the noise into independent unit normals.

        Args:
            series: K series for each society, [B, K, n], in the data's unit.
            **parameters: Those in `priors`.

        Returns:
            The whitened series, [B, K, n].
        """
        raise NotImplementedError

    def log_det(self, **parameters: Tensor) -> Tensor:
        """The log determinant of the noise's covariance.

        Args:
            **parameters: Those in `priors`.

        Returns:
            One number for each society, [B, 1, 1].
        """
        raise NotImplementedError


class CorrelatedLaw(Law):
    """A `NoiseModel`, for residuals that have been multiplied by the scale of `noise`."""

    label = "Gaussian, and correlated as its NoiseModel says"
    correlated = True

    def __init__(self, model: NoiseModel, noise: Noise, values: Tensor) -> None:
        if not noise.used.all():
            raise ConfigError(
                "A NoiseModel whitens whole series, so it cannot go with gaps. Leave those points "
                "out of x and the data."
            )
        self.model, self.names, self.scale = model, tuple(model.priors), noise.scale

    def _named(self, parameters: Parameters) -> dict[str, Tensor]:
        return {name: x[:, None, None] for name, x in parameters.items()}

    def whiten(self, series: Tensor, parameters: Parameters) -> Tensor:
        white = self.model.whiten(series / self.scale, **self._named(parameters))
        if not isinstance(white, Tensor) or white.shape != series.shape:
            raise ConfigError(
                f"{type(self.model).__name__}.whiten must return a tensor in the shape of its "
                f"series, {tuple(series.shape)}."
            )
        return white

    def transposed(self, white: Tensor, parameters: Parameters) -> Tensor:
        with torch.inference_mode(False), torch.enable_grad():
            series = torch.zeros_like(white[:, None].clone(), requires_grad=True)
            own = {name: x.clone() for name, x in parameters.items()}
            image = self.model.whiten(series, **self._named(own))
            (found,) = torch.autograd.grad(image, series, white[:, None].clone())
        return found[:, 0] / self.scale

    def log_density(
        self, residual: Tensor, variance: Tensor | None, parameters: Parameters
    ) -> Tensor:
        size = residual.shape[-1]
        white = self.whiten(residual.reshape(len(residual), -1, size), parameters)
        level = self.model.log_det(**self._named(parameters)) / size + math.log(2 * math.pi)
        return (-(white.square() + level) / 2).view_as(residual)

    def draw(self, signal: Tensor, scale: Tensor, parameters: Parameters) -> Tensor:
        if (size := signal.shape[1]) > _LONGEST_SIMULATION:
            raise ConfigError(
                f"A NoiseModel can be simulated on up to {_LONGEST_SIMULATION} points. Draw the "
                "noise yourself, and add it to model.simulate(noise=False)."
            )
        matrix = self.whiten(self.scale.diag().expand(len(signal), size, size), parameters).mT
        return signal + torch.linalg.solve(matrix, torch.randn_like(signal))
