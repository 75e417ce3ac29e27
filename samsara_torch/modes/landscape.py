"""A model's posterior density and residuals at many societies at once, for the searches."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from samsara_torch.model.deadline import give_up_if_late
from samsara_torch.model.likelihood import UNKNOWN_SIZE
from samsara_torch.model.model import Model
from samsara_torch.model.society import Society
from samsara_torch.model.state import Fault
from samsara_torch.modes.space import Layout, spaces_of

_CHUNK_NUMBERS = 2**18
"""Data points times individuals that are evaluated at a time, to stay in the CPU's cache."""
_MOST_PARAMETERS = 40
"""In a society that is climbed. Beyond this, one Gaussian is seldom a useful picture of a mode."""
_MOST_PARAMETERS_WITHOUT_RESIDUAL = 24
"""The same without a residual, where each step costs the square of their number in evaluations."""
_MOST_WORK = 2**20
"""Parameters times individuals times data, which is the cost of one Jacobian. At this, mapping the
modes takes several seconds. The sampler's own moves evaluate one individual at a time."""
_ALWAYS_AFFORDABLE = 64
"""Parameters times individuals that are climbed on data of any length. Such a Jacobian costs as
much as a few generations of the chains, and a few sources on long data can have aliases."""


class Landscape:
    """Evaluates societies of `model`, and counts them in `events`.

    `cost_factor` is above 1 for an expensive likelihood. It divides the number of searches, and the
    cost of the largest climb.
    """

    def __init__(self, model: Model, cost_factor: int = 1) -> None:
        self.model, self.spaces, self.cost_factor = model, spaces_of(model), cost_factor
        self.data_size = model.likelihood.size or UNKNOWN_SIZE
        self.events = 0
        self._has_residual: bool | None = None

    def has_residual(self, society: Society) -> bool:
        """Whether the family gives a Gaussian residual, which makes derivatives cheap."""
        if self._has_residual is None:
            found = self.model.family.whitened(self.model, society.rows(slice(1)))
            self._has_residual = found is not None
        return self._has_residual

    def climbable(self, society: Society) -> Tensor:
        """Whether [B] each society is small and cheap enough to be fitted as a whole."""
        species = self.model.species.values()
        individuals = torch.stack([society[s.name].count for s in species]).sum(0)
        parameters = torch.stack([society[s.name].count * len(s.names) for s in species]).sum(0)
        most = _MOST_PARAMETERS if self.has_residual(society) else _MOST_PARAMETERS_WITHOUT_RESIDUAL
        affordable = max(_ALWAYS_AFFORDABLE, _MOST_WORK // self.data_size)
        small = parameters <= most / self.cost_factor**0.5
        return small & (parameters * individuals <= affordable)

    def log_prior(self, society: Society) -> Tensor:
        """The log prior [B], which is -inf outside its support."""
        return self.model.bounded_log_prior(society).nan_to_num(-math.inf, -math.inf, -math.inf)

    def evaluate(self, society: Society) -> tuple[Tensor, Tensor]:
        """Log prior and log-likelihood [B]. The likelihood is not called outside the prior."""
        prior = self.log_prior(society)
        rows, total = (prior > -math.inf).nonzero()[:, 0], torch.full_like(prior, -math.inf)
        found = []
        for chunk in self._chunks(society.rows(rows)):
            give_up_if_late()
            try:
                found.append(self.model.likelihood(chunk))
            except Exception as error:
                raise Fault(chunk) from error
        if found:  # a NaN is reported if a chain ever meets it
            total[rows] = torch.cat(found).nan_to_num(-math.inf, -math.inf, -math.inf)
        return prior, total

    def heights(self, layout: Layout, z: Tensor) -> Tensor:
        """The log posterior density [B, n] of `z` [B, n, D]."""
        flat = z.flatten(0, 1)
        prior, total = self.evaluate(layout.society(flat))
        found = prior + total + layout.log_stretch(flat)
        return found.nan_to_num(-math.inf, -math.inf, -math.inf).view(z.shape[:2])

    def residuals(self, layout: Layout, z: Tensor, fallback: Tensor) -> tuple[Tensor, Tensor]:
        """Residuals and variances [B, n, m] at `z` [B, n, D]; at `fallback` outside the prior."""
        society = layout.society(z.flatten(0, 1))
        if not (inside := self.log_prior(society) > -math.inf).all():
            society = society.where(inside, layout.society(fallback.expand_as(z).flatten(0, 1)))
        parts = filter(
            None, (self.model.family.whitened(self.model, x) for x in self._chunks(society))
        )
        residual, variance = (
            torch.cat(x).unflatten(0, z.shape[:2]) for x in zip(*parts, strict=True)
        )
        return residual, variance

    def _chunks(self, society: Society) -> Iterator[Society]:
        slots = sum(society[name].slots for name in society)
        step = max(1, _CHUNK_NUMBERS // (self.data_size * slots))
        self.events += society.size
        return (society.rows(slice(i, i + step)) for i in range(0, society.size, step))
