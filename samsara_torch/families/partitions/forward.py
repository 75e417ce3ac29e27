"""A user's own forward model of the fields on a grid, or of the layers."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from samsara_torch.errors import ConfigError
from samsara_torch.families.partitions.geometry import Line
from samsara_torch.families.partitions.noise import Noise, Sigma
from samsara_torch.families.partitions.species import partitions_of
from samsara_torch.inputs.arrays import as_data
from samsara_torch.inputs.functions import requested
from samsara_torch.inputs.kinds import grouped
from samsara_torch.model.likelihood import NumpyLikelihood
from samsara_torch.model.society import GLOBALS, Population, Society, take
from samsara_torch.model.species import Species

_EXTENTS = "start", "end", "thickness"


@dataclass
class Misfit:
    """Minus half the squared residual of one prediction. It is what a pool's workers are sent."""

    forward: Callable[..., Any]
    sets: dict[str, int]  # the length of each data set

    def __call__(self, given: Mapping[str, Any], data: np.ndarray | None = None, **_: Any) -> float:
        found = self.forward(**given["inputs"], **given[GLOBALS])
        if data is None:
            return found
        parts = [np.asarray(part, float) for part in self.parts(found, ())]
        if "whitening" in given:
            matrix = given["whitening"]["matrix"].reshape(len(data), -1)
            return -float(np.sum(((np.concatenate(parts) - data) @ matrix) ** 2)) / 2
        precision = given["noise"]["precision"] if "noise" in given else 1
        return -float(np.sum(precision * (np.concatenate(parts) - data) ** 2)) / 2

    def parts(self, found: Any, batch: tuple[int, ...]) -> list[Any]:
        """The prediction of each data set."""
        named = found if isinstance(found, Mapping) else dict.fromkeys(list(self.sets)[:1], found)
        shapes = {name: tuple(np.shape(part)) for name, part in named.items()}
        wanted = {name: (*batch, size) for name, size in self.sets.items()}
        if shapes != wanted:
            raise ConfigError(
                f"The forward model returned the shapes {shapes}, and the data call for {wanted}. "
                "Return one value for each datum, in a dict if the data are one."
            )
        return [named[name] for name in self.sets]


class ForwardLikelihood(NumpyLikelihood):
    """data = `forward(...)` + noise, for a model with one or more partitions.

    `forward` takes by name any of the fields and of the global parameters. It gets NumPy arrays
    and floats, for one model at a time.

    Args:
        forward: Returns the predicted data, in a dict if they are one. With no `data` it returns
            the log-likelihood itself.
        data: As for `FieldLikelihood`, but a dict may have any keys.
        sigma: As for `FieldLikelihood`.
        points: Where the fields are evaluated: [G, D], or on one axis [G]. With none, a field has
            a value for each layer, in order, and `forward` may also take each layer's `start`,
            `end` and `thickness`.
        batched: Whether `forward` takes tensors for B models at once: fields [B, G] or [B, layers],
            and globals [B, 1]. Layers of no thickness then pad the end.
    """

    def __init__(
        self,
        forward: Callable[..., Any],
        data: ArrayLike | Mapping[str, ArrayLike] | None = None,
        sigma: Sigma | Mapping[str, Sigma] | None = None,
        *,
        points: ArrayLike | None = None,
        batched: bool = False,
    ) -> None:
        if not callable(forward) or (data is None) != (sigma is None):
            raise ConfigError(
                "ForwardLikelihood takes a function, and then both data and sigma; or neither, if "
                "the function returns the log-likelihood."
            )
        self.noise = None if data is None or sigma is None else Noise(data, sigma)
        sets = {each.name: len(each.values) for each in self.noise.sets} if self.noise else {}
        self.misfit, self.traceable = Misfit(forward, sets), batched
        super().__init__(self.misfit, **({"data": self.noise.values} if self.noise else {}))
        law = self.noise and self.noise.law
        if law and not batched and (law.follows_signal or law.clipping):
            raise ConfigError("Clipped values, and noise that grows, need batched=True.")
        self.own_globals, self.own_species = (
            self.noise.priors if self.noise else {},
            law.own_species if law else (),
        )
        self.points = None if points is None else as_data(points, "points")

    def connect(self, species: Mapping[str, Species]) -> None:
        super().connect(species)
        self.partitions = partitions_of(species, self)
        first, inputs = self.partitions[0], [f for each in self.partitions for f in each.fields]
        if self.points is not None:
            self.points = [each.checked(self.points) for each in self.partitions][0]
            self.data = {**self.data, "points": self.points}
            self.cautions = [
                text for p in self.partitions for text in p.cautions_about(self.points)
            ]
        elif len(self.partitions) > 1 or len(first.axes) > 1 or first.linear:
            raise ConfigError(
                "Only a single, piecewise constant partition of one axis has layers. Give "
                "ForwardLikelihood the points at which the forward model needs the fields."
            )
        else:
            inputs += _EXTENTS
        shared = species[GLOBALS].names if GLOBALS in species else ()
        if len({*inputs, *shared}) < len(inputs) + len(shared):
            raise ConfigError(
                f"The forward model's arguments, {[*inputs, *shared]}, need distinct names."
            )
        wanted = requested(self.misfit.forward, [*inputs, *shared], "The forward model")
        self.inputs = tuple(name for name in inputs if name in wanted)
        self.shared = tuple(name for name in shared if name in wanted)
        if not self.inputs:
            raise ConfigError(f"The forward model takes none of {inputs}. Name its arguments so.")
        self.noise = self.noise and self.noise.connect(species)

    def _arguments(self, society: Society) -> Population:
        """What the forward model takes of the partitions, with a slot for each point or layer."""
        if self.points is not None:
            found = {
                k: x for p in self.partitions for k, x in p.field(society, self.points).items()
            }
            used = torch.ones_like(found[self.inputs[0]], dtype=torch.bool)
        else:
            (partition,) = self.partitions
            cells, (low, high) = partition.cells(society), partition.prior.box[0]
            line = Line.of(cells)
            inner, used = partition.edges(line).clamp(max=high), line.place < math.inf
            start = torch.nn.functional.pad(inner, (1, 0), value=low)
            end = torch.nn.functional.pad(inner, (0, 1), value=high)
            values = take(cells.values, line.single(used.cumsum(1) - 1).index[:, 0])
            names = (*partition.fields, *_EXTENTS)
            found = dict(zip(names, (*values.unbind(2), start, end, end - start), strict=True))
        return Population(torch.stack([found[name] for name in self.inputs], 2), used, self.inputs)

    def _batch(self, society: Society) -> Tensor:
        inputs = self._arguments(society)
        shared = {
            name: society.globals[name] if kind.shape else society.globals[name][:, None]
            for name, (kind, _) in grouped(self.shared).items()
        }
        found = self.misfit.forward(**{name: inputs[name] for name in self.inputs}, **shared)
        return torch.cat(self.misfit.parts(found, (society.size,)), 1) if self.noise else found

    def __call__(self, society: Society) -> Tensor:
        if self.traceable:
            found = self._batch(society)
            return (
                self.noise.log_likelihood(self.noise.values - found, society)
                if self.noise
                else found
            )
        # A noise level that all data share is applied afterwards, so that the function is asked
        # the same question as before when nothing else has changed.
        given, scale, norm = {"inputs": self._arguments(society)}, society.new_zeros() + 1, 0.0
        if self.shared:
            names, columns = society[GLOBALS].names, society[GLOBALS].values.unbind(2)
            values = torch.stack([columns[names.index(name)] for name in self.shared], 2)
            given[GLOBALS] = Population(values, society[GLOBALS].alive, self.shared)
        if self.noise and (law := self.noise.law):
            own = law.parameters(society, None)
            matrix = law.whiten(torch.ones_like(own["diagonal"]).diag_embed(), own).flatten(1)
            given["whitening"] = Population(matrix[..., None], matrix.isfinite(), ("matrix",))
            norm = own["level"]  # type: ignore[assignment]
        elif self.noise:
            precision, norm = self.noise.precision(society)  # type: ignore[assignment]
            if precision.shape[1] == 1:
                scale = precision[:, 0]
            else:
                weights = precision.expand(society.size, -1)
                given["noise"] = Population(weights[..., None], weights >= 0, ("precision",))
        return norm + scale * super().__call__(Society(given))
