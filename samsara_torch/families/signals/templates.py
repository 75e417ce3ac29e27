"""Templates: what one individual adds to the data, or to the noise's variance."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.autograd import grad

from samsara_torch.errors import ConfigError
from samsara_torch.families.signals.formula import Formula
from samsara_torch.families.signals.noise import Noise
from samsara_torch.model.placement import Placeable
from samsara_torch.model.society import GLOBALS
from samsara_torch.model.species import Species

_TRIAL = (2, 3)
"""Societies and individuals in a trial call. With one of each, a tensor passes for a number."""
LONGEST = 10**6
"""Longer data get the smallest of trials while a model is built: a run may yet refuse them."""


@dataclass(frozen=True)
class Template:
    """A template function, and optionally what its parameters mean, which better moves can use.

    `function(x, **parameters)` takes parameters by name, its species' or global ones, each shaped
    [B, K, 1] (one more axis of 1 for channels), and returns [B, K, *data.shape].

    The sampler finds these roles out for itself; naming them is for where it cannot be sure.
    The other fields name parameters; one whose name starts with "log_" holds the natural log.
    The signal is proportional to `amplitude`. An oscillating one is close to
    amplitude * cos(2 pi frequency x + pi chirp x^2 + phase). These roles affect speed only.
    `location` is for `LocalSignalLikelihood`.
    """

    function: Callable[..., Tensor]
    amplitude: str | None = None
    frequency: str | None = None
    chirp: str | None = None
    phase: str | None = None
    location: str | None = None


class Term(Placeable):
    """What a species adds to the whitened data's mean or, if `stochastic`, to their variance."""

    def __init__(
        self,
        template: Template,
        formula: Formula,
        species: Species,
        axis: Tensor,
        noise: Noise,
        stochastic: bool = False,
    ) -> None:
        self.template, self.name, self.stochastic = template, species.name, stochastic
        self.formula, self.axis, self.noise = formula, axis, noise
        self.key = f"{'variance' if stochastic else 'mean'}/{species.name}"
        used = formula.parameters
        self.columns = {p: species.names.index(p) for p in used if p in species.names}
        self.shared = tuple(p for p in used if p not in species.names)
        roles = (template.amplitude, template.frequency, template.chirp, template.phase)
        for parameter in (*roles, template.location):
            if parameter is not None and parameter not in species.names:
                raise ConfigError(
                    f"The template of {self.name!r} names {parameter!r}, not one of "
                    f"{list(species.names)}."
                )
        self.shape = tuple(noise.precision.shape) if stochastic else noise.shape

    def settle(self, species: Mapping[str, Species], used: Tensor) -> None:
        """Try the function on valid parameters, given where the data are `used`."""
        trial = _TRIAL if used.numel() <= LONGEST else (2, 1)
        parameters = list(species[self.name].example.repeat(*trial, 1).unbind(2))
        shared = {
            name: species[GLOBALS].example[species[GLOBALS].names.index(name)].repeat(_TRIAL[0])
            for name in self.shared
        }
        whole = used if self.shape == used.shape else None
        self.formula.settle(self._axis(parameters), self._arguments(parameters, shared), whole)

    def _arguments(self, parameters: list[Tensor], shared: dict[str, Tensor]) -> dict[str, Tensor]:
        batch, ones = parameters[0].shape, (1,) * len(self.shape)
        arguments = {p: parameters[i].reshape(batch + ones) for p, i in self.columns.items()}
        for name in self.shared:
            arguments[name] = shared[name].reshape((batch[0], 1) + ones)
        return arguments

    def raw(self, parameters: list[Tensor], shared: dict[str, Tensor]) -> Tensor:
        """The user's function [B, K, ...] of P `parameters` [B, K] and globals `shared` [B]."""
        wanted = (*parameters[0].shape, *self.shape)
        value = self.formula(self._axis(parameters), self._arguments(parameters, shared), wanted)
        if value.is_complex() and (self.stochastic or not self.noise.complex):
            raise ConfigError(f"The template of {self.name!r} is complex, and must be real here.")
        return value

    def _axis(self, parameters: list[Tensor]) -> Tensor:
        return self.axis

    def __call__(self, values: Tensor, shared: dict[str, Tensor]) -> Tensor:
        """Whitened contributions [B, K, m] of individuals `values` [B, K, P]."""
        return self._whitened(list(values.unbind(2)), shared)

    def _whitened(self, parameters: list[Tensor], shared: dict[str, Tensor]) -> Tensor:
        value = self.raw(parameters, shared)
        return self.noise.relative(value) if self.stochastic else self.noise.whiten(value)

    def linearised(self, values: Tensor, shared: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """Contributions [B, K, m] and their derivatives [B, K, P, m], by autograd."""
        # A gradient is linear in its seed, so differentiating it by the seed gives a Jacobian's
        # column. In eager mode that is several times faster than forward-mode autograd.
        with torch.inference_mode(False), torch.enable_grad():
            shared = {name: shared[name].clone() for name in self.shared}
            parameters = [column.clone().requires_grad_() for column in values.unbind(2)]
            try:
                value = self._whitened(parameters, shared)
            except RuntimeError as error:
                if "numpy" not in str(error):
                    raise
                raise ConfigError(
                    f"A parameter of {self.formula.role} goes through NumPy, and it must be "
                    "differentiable. Write that step in torch: torch.sum, torch.exp, and so on."
                ) from error
            jacobian = value.new_zeros((*values.shape, value.shape[2]))
            if value.requires_grad:
                seed = torch.zeros_like(value, requires_grad=True)
                gradients = grad(
                    (value * seed).sum(), parameters, create_graph=True, allow_unused=True
                )
                for i, gradient in enumerate(gradients):
                    if gradient is not None and gradient.requires_grad:
                        jacobian[:, :, i] = grad(
                            gradient.sum(), seed, retain_graph=True, materialize_grads=True
                        )[0]
        # A kink or a pole in a derivative must not poison a proposal.
        return value.detach(), jacobian.nan_to_num_(0, 0, 0)
