"""What suits a model whose individuals are the cells of a partition."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy
import torch
from torch import Tensor

from samsara_torch.families.partitions import layer_draw
from samsara_torch.families.partitions.births import CellBirth
from samsara_torch.families.partitions.cell_sweep import CellSweep
from samsara_torch.families.partitions.likelihood import FieldLikelihood
from samsara_torch.families.partitions.search import scatter
from samsara_torch.families.partitions.species import Partition
from samsara_torch.families.partitions.sweeps import ValueDraw
from samsara_torch.families.partitions.voronoi import Voronoi
from samsara_torch.model.family import Doubts, Family
from samsara_torch.model.likelihood import Curve
from samsara_torch.model.model import Model
from samsara_torch.model.regression import Regression
from samsara_torch.model.society import Society
from samsara_torch.model.species import Species
from samsara_torch.noise import checks, description, walk
from samsara_torch.noise.law import prefixed
from samsara_torch.noise.regression import NoiseRegression
from samsara_torch.proposals.base import Birth, Mutation
from samsara_torch.proposals.mutations import GaussianMutation

_PROBES = 8
"""Points at which the chains must agree on each field."""
_SIDES = {1: 200, 2: 56, 3: 16}
"""By the number of axes: the points along each in a reconstruction, if the model has no grid."""
_BESIDE_SWEEPS = 0.2
"""The rate of the other moves, where sweeps do most of the work."""


class Partitions(Family):
    """Cells come and go and have no identity, so what is judged and shown is the fields."""

    def births(self, model: Model, species: Species, tempered: bool) -> Sequence[Birth]:
        if not isinstance(species, Partition):
            return ()
        return [CellBirth(rate=_BESIDE_SWEEPS if _linear(model) else 1.0)]

    def mutations(self, model: Model, species: Species, tempered: bool) -> Sequence[Mutation]:
        if not isinstance(species, Partition):
            return walk.default_moves(model, species)
        if not _linear(model):
            return [GaussianMutation(rate=2.0)]
        moves: list[Mutation] = [CellSweep(), ValueDraw(_BESIDE_SWEEPS)]
        if not all(field.gaussian for field in species.prior.fields):
            moves.append(GaussianMutation(rate=_BESIDE_SWEEPS))  # reaches a prior's long tails
        if layer_draw.why_unsupported(model, species) is None:
            moves.append(layer_draw.LayerDraw(_BESIDE_SWEEPS))
        return moves

    def wants_death_rates(self, model: Model) -> bool:
        return False

    def maps_modes(self, model: Model) -> bool:
        return False

    def search(
        self, model: Model, society: Society, beta: Tensor, max_count: int
    ) -> tuple[Society, int] | None:
        if not _linear(model):
            return None
        return scatter(model, _partitions(model)[0], society, beta, max_count)

    def catalogued(self, model: Model) -> Sequence[str]:
        return [
            name for name in walk.catalogued(model) if not isinstance(model.species[name], Voronoi)
        ]

    def noise(self, model: Model, society: Society) -> str | None:
        return description.described(model, society)

    def quantities(self, model: Model, society: Society) -> dict[str, Tensor]:
        found: dict[str, Tensor] = {}
        for partition in _partitions(model):
            points = _probes(partition)
            places = [", ".join(f"{x:.10g}" for x in point) for point in points.tolist()]
            fields = partition.field(society, points)
            for prior in partition.prior.fields:
                # Bounded, since a prior may have no variance to estimate.
                u = (fields[prior.name] - prior.centre) / prior.width
                columns = (u / (3 + u.abs())).unbind(1)
                found |= {f"{prior.name} at {at}": x for at, x in zip(places, columns, strict=True)}
        return found

    def doubts(self, model: Model, society: Society) -> Doubts:
        likelihood, found = model.likelihood, []
        if isinstance(likelihood, FieldLikelihood):
            society, sets = society.rows(slice(checks.CHAINS)), likelihood.noise.sets
            white = _whitened(likelihood, society)
            ordered = likelihood.direct and len(likelihood.partition.axes) == 1
            x = likelihood.points[:, 0] if ordered else None
            for each, part in zip(sets, white.split([len(s.values) for s in sets], 1), strict=True):
                law = likelihood.law
                given = (
                    x,
                    law,
                    bool(law.names) if law else each.unknown is not None,
                    model.about.get("remedy"),
                )
                texts = (
                    checks.misfits(part, int(law.seen.sum()) if law else each.number, *given)
                    if each.number
                    else []
                )
                found += [f"{text} (In {each.name}.)" if sets[1:] else text for text in texts]
        return Doubts(cautions=model.cautions, misfits=found)

    def regression(self, model: Model) -> Regression | None:
        likelihood = model.likelihood
        if not (isinstance(likelihood, FieldLikelihood) and likelihood.direct):
            return None
        single = len(likelihood.partition.axes) == len(likelihood.partition.fields) == 1
        return _Profile(likelihood) if single else None

    def curves(self, model: Model) -> dict[str, Curve]:
        found, partitions = {}, _partitions(model)
        for partition in partitions:
            grid, width = _grid(partition)
            points, data = _shown(model, partition, grid)
            label = ", ".join(partition.axes)
            for name in partition.fields:
                function = partial(_field, partition, name, points)
                found[name] = Curve(points.squeeze(1), function, data.get(name), label=label)
            name = "boundaries" if len(partitions) == 1 else f"boundaries of {partition.name}"
            function = partial(partition.boundaries, points=grid, width=width)
            found[name] = Curve(grid.squeeze(1), function, label=label, averaged=True)
        return found


class _Profile(NoiseRegression):
    """One field on one axis, which the data measure directly."""

    parts = (None,)
    likelihood: FieldLikelihood

    def __init__(self, likelihood: FieldLikelihood) -> None:
        self.likelihood, data = likelihood, likelihood.noise.sets[0]
        self.used = slice(None) if data.used is None else data.used
        self.points, self.covariance = likelihood.points[self.used, 0], likelihood.law
        self.x, self.y = self.points.numpy(), data.values[self.used].numpy()

    def part(self, society: Society, name: str | None, x: Tensor | None = None) -> Tensor:
        fields = self.likelihood.partition.field(society, self.points if x is None else x)
        return next(iter(fields.values()))

    def sigma(self, society: Society) -> Tensor | None:
        if self.covariance:
            return super().sigma(society)
        precision = self.likelihood.noise.precision(society)[0]
        return precision.expand(society.size, len(self.likelihood.points))[:, self.used].rsqrt()

    def scores(self, society: Society) -> Tensor:
        return _whitened(self.likelihood, society)[:, self.used]


def _whitened(likelihood: FieldLikelihood, society: Society) -> Tensor:
    """The residual [B, m] in units of the noise."""
    cache, law = likelihood.prepare(society), likelihood.law
    if law is None:
        return cache["residual"] * likelihood.noise.precision(society)[0].sqrt()
    return law.whiten(cache["residual"][:, None], prefixed(cache))[:, 0] * law.seen


def _linear(model: Model) -> bool:
    return isinstance(model.likelihood, FieldLikelihood)


def _partitions(model: Model) -> list[Partition]:
    return [each for each in model.species.values() if isinstance(each, Partition)]


def _field(partition: Partition, name: str, points: Tensor, society: Society) -> Tensor:
    return partition.field(society, points)[name]


def _probes(partition: Partition) -> Tensor:
    """[_PROBES, D], spread evenly between the bounds."""
    unit = (
        scipy.stats.qmc.Sobol(len(partition.axes), scramble=False).random(_PROBES) + 0.5 / _PROBES
    )
    low, high = np.array(partition.prior.box).T
    return torch.from_numpy(low + (high - low) * unit)


def _grid(partition: Partition) -> tuple[Tensor, float]:
    """The centres [G, D] of a regular grid between the bounds, and its largest spacing."""
    side, box = _SIDES[len(partition.axes)], partition.prior.box
    unit = (torch.arange(side, dtype=torch.float64) + 0.5) / side
    grid = torch.cartesian_prod(*(low + (high - low) * unit for low, high in box))
    return grid.reshape(-1, len(box)), max(high - low for low, high in box) / side


def _shown(
    model: Model, partition: Partition, grid: Tensor
) -> tuple[Tensor, dict[str, np.ndarray]]:
    """The points [G, D] at which the fields are reported, and the data that measure them there."""
    likelihood, points = model.likelihood, model.likelihood.data.get("points")
    if points is None or points.shape[1] != len(partition.axes):
        return grid, {}
    if not (isinstance(likelihood, FieldLikelihood) and likelihood.direct):
        return points, {}
    if len(partition.axes) > 1:
        return grid, {}  # the data may lie anywhere, and the map should have no gaps
    sets = zip(likelihood.noise.names or partition.fields, likelihood.noise.sets, strict=True)
    return points, {
        name: (
            each.values if each.used is None else each.values.where(each.used, torch.nan)
        ).numpy()
        for name, each in sets
    }
