"""The distribution of a residual that is not independent Gaussian noise of a given variance.

A law gives the exact likelihood. Proposals and the search see the nearest Gaussian noise, which can
cost time but not accuracy. Shapes: R rows, K series, m numbers, one per point.
"""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from samsara_torch.model.placement import Placeable
from samsara_torch.model.society import Society
from samsara_torch.model.species import Species

Parameters = dict[str, Tensor]
"""What a law needs to know of each row's society. Every entry is [R, ...]."""

CACHED = "noise:"
"""Begins the keys under which a likelihood's cache holds them."""


def prefixed(entries: Parameters, prefix: str = CACHED) -> Parameters:
    """The `entries` whose keys begin with `prefix`, without it."""
    return {key[len(prefix) :]: x for key, x in entries.items() if key.startswith(prefix)}


def signal_of(model: Tensor, sources: Sequence[Tensor] = ()) -> Tensor:
    """What noise may grow with, [R, 2, m], given a `model` [R, m] and its `sources` [R, S, m].

    That is the root of the model's size, and the envelope of the sources, or else of the model.
    """
    sizes = (each.abs() for each in sources or [model[:, None]])
    envelope = sum(size.amax(2)[:, None] @ size for size in sizes)
    return torch.cat([model.abs()[:, None], envelope], 1).sqrt()  # type: ignore[list-item]


class Law(Placeable):
    names: tuple[str, ...] = ()
    """The global parameters that it takes."""
    species: tuple[str, ...] = ()
    """The species that belong to the noise, such as outliers."""
    label = "as each data set describes it"
    """Ends the sentence "The noise was taken to be"."""
    correlated = False
    follows_signal = False
    """True if its `parameters` depend on the signal."""

    def connect(self, species: Mapping[str, Species]) -> None:
        """Check the model's priors."""

    def parameters(self, society: Society, signal: Tensor | None) -> Parameters:
        """Those of a `society`, and if this `follows_signal` of its `signal_of`, or of none."""
        return {name: society.globals[name] for name in self.names}

    def log_density(
        self, residual: Tensor, variance: Tensor | None, parameters: Parameters
    ) -> Tensor:
        """Terms [R, ..., m] that add up to that of `residual`, given its squared scale."""
        raise NotImplementedError

    def whiten(self, series: Tensor, parameters: Parameters) -> Tensor:
        """`series` [R, K, m] under the linear map that makes the noise uncorrelated."""
        return series

    def transposed(self, white: Tensor, parameters: Parameters) -> Tensor:
        """The transpose of that map, applied to `white` [R, m]."""
        return white

    def outliers(self, scaled: Tensor) -> Tensor | None:
        """Weights [R, m] with which least squares would maximise it, if they are not all 1.

        `scaled` [R, m] is the residual over its scale.
        """
        return None

    def scores(self, residual: Tensor, scaled: Tensor, parameters: Parameters) -> Tensor:
        """[R, m], about standard normal if the law holds."""
        return scaled

    def draw(self, signal: Tensor, scale: Tensor, parameters: Parameters) -> Tensor:
        """Data [R, m] around `signal` [R, m], all in the data's unit."""
        raise NotImplementedError
