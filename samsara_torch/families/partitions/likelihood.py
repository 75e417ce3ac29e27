"""Data that are linear in a partition's fields, with Gaussian noise."""

from collections.abc import Mapping
from typing import Any

import torch
from numpy.typing import ArrayLike
from scipy import sparse
from torch import Tensor

from samsara_torch.errors import ConfigError, DataError
from samsara_torch.families.partitions.geometry import Cover
from samsara_torch.families.partitions.noise import Noise, Sigma
from samsara_torch.families.partitions.operators import Operator, as_matrix
from samsara_torch.families.partitions.species import partitions_of
from samsara_torch.inputs.arrays import as_data
from samsara_torch.model.likelihood import Cache, Likelihood
from samsara_torch.model.memory import limited
from samsara_torch.model.skipping import can_skip
from samsara_torch.model.society import Edit, Society
from samsara_torch.model.species import Species
from samsara_torch.noise.law import CACHED

_PIECE = 2**18
"""Numbers in the cells' columns that the CPU holds at a time, about."""


class FieldLikelihood(Likelihood):
    """data = `operator` @ (the field at `points`) + noise, for a model with one partition.

    Args:
        points: Where the field is evaluated: [G, D], or on one axis [G].
        data: The measurements; masked ones are left out. With several fields it may be a dict
            with a data set for each.
        sigma: The noise's standard deviation: a number, one for each datum, the name of a global
            parameter, or a function of global parameters. Or Gaussian noise from `parts`, whose
            lags are between the points, or with an operator between the data's numbers. For a dict
            of data, it may be a dict.
        operator: A matrix [m, G], dense or sparse. By default the data measure the field at the
            points. With several fields it is a dict by field, and a single data set is the sum.
    """

    @limited()
    def __init__(
        self,
        points: ArrayLike,
        data: ArrayLike | Mapping[str, ArrayLike],
        sigma: Sigma | Mapping[str, Sigma],
        operator: Any = None,
    ) -> None:
        self.grid, self.direct = as_data(points, "points"), operator is None
        self.noise = Noise(data, sigma, self.grid.squeeze(-1) if self.direct else None)
        self.own_globals = self.noise.priors
        self.own_species = self.noise.law.own_species if self.noise.law else ()
        self.matrices = (
            {name: as_matrix(part, f"The operator of {name!r}") for name, part in operator.items()}
            if isinstance(operator, Mapping)
            else None
            if operator is None
            else as_matrix(operator, "operator")
        )

    def connect(self, species: Mapping[str, Species]) -> None:
        self.partition, *others = partitions_of(species, self)
        if others:
            raise ConfigError("FieldLikelihood serves one partition. Use ForwardLikelihood.")
        self.points, self.noise = self.partition.checked(self.grid), self.noise.connect(species)
        self.law = self.noise.law
        self.single_precision = self.law is None
        self.operator = Operator(self._matrix(self.matrices))
        self.data = {"points": self.points, "data": self.noise.values}
        self.size = self.operator.rows + self.operator.columns
        self.cautions = self.partition.cautions_about(self.points)

    def _matrix(self, operator: Any) -> sparse.coo_array:
        """All fields and data sets in one matrix."""
        fields, names, size = self.partition.fields, self.noise.names, len(self.points)
        if not isinstance(operator, Mapping):
            operator = dict.fromkeys(names or fields[:1], operator)
        if set(operator) != set(fields) or (names and set(names) != set(fields)):
            raise ConfigError(
                f"The fields are {list(fields)}. Give data as a dict with a data set for each, "
                "or operator as a dict with a matrix for each, by those names."
            )
        blocks = []
        for each in self.noise.sets:
            parts = []
            for field in [each.name] if names else fields:
                given = operator[field]
                part = sparse.eye_array(size) if given is None else given
                if part.shape != (len(each.values), size):
                    found = "no operator" if given is None else f"an operator of shape {part.shape}"
                    raise DataError(
                        f"There are {size} points, {len(each.values)} values in {each.name} and "
                        f"{found}. Give an operator of shape {len(each.values), size}, or a "
                        "point for each value."
                    )
                column = sparse.eye_array(1, len(fields), k=fields.index(field))
                parts.append(sparse.kron(part, column, "csr"))
            blocks.append(sum(parts[1:], parts[0]))
        return sparse.vstack(blocks, "coo")

    def numbers_per_chain(self, slots: int) -> int:
        columns = slots * (len(self.partition.fields) * self.operator.rows + len(self.points))
        return 2 * columns + 6 * min(self.operator.entries, slots * self.operator.columns)

    def __call__(self, society: Society) -> Tensor:
        return self.prepare(society)["total"]

    def simulate(self, society: Society, noise: bool) -> Tensor:
        predicted = self.noise.values - self.prepare(society)["residual"]
        return self.noise.simulate(society, predicted, noise)

    def prepare(self, society: Society) -> Cache:
        cells = self.partition.cells(society)
        cover = self.partition.cover(cells, self.points)
        field = cover.field(cells.values)
        return self.cached(society, cover, field, self.noise.values - self.operator(field))

    def cached(self, society: Society, cover: Cover, field: Tensor, residual: Tensor) -> Cache:
        """The cache for the `field` [B, G, F] and the `residual` [B, m] of a `society`."""
        parts = {key: x for key, x in vars(cover).items() if x is not None}
        own = self.noise.parameters(residual, society)
        total = self.noise.log_likelihood(residual, society, own)
        parts |= {CACHED + key: x for key, x in own.items()}
        return {**parts, "field": field, "residual": residual, "total": total}

    @staticmethod
    def cover(cache: Cache) -> Cover:
        return Cover(cache["index"], cache.get("weight"), cache.get("reach"))

    def revised(self, old: Society, cache: Cache, new: Society) -> Cache:
        before, cells = self.partition.cells(old), self.partition.cells(new)
        moved = (before.alive != cells.alive) | (cells.alive & (before.place != cells.place).any(2))
        cover = self.partition.recover(cells, self.points, self.cover(cache), moved)
        field = cover.field(cells.values)
        residual = cache["residual"] - self.operator(field - cache["field"])
        return self.cached(new, cover, field, residual)

    def change(
        self, old: Society, cache: Cache, edit: Edit, new: Society, active: Tensor
    ) -> tuple[Tensor, Cache]:
        if edit.species == self.partition.name or self.partition.ends or self.law:
            pending = self.revised(old, cache, new)
        else:
            pending = {"total": self.noise.log_likelihood(cache["residual"], new)}
        return pending["total"] - cache["total"], pending

    def leave_one_out(self, society: Society, cache: Cache, name: str, removable: Tensor) -> Tensor:
        if self.law:
            return super().leave_one_out(society, cache, name, removable)
        if name != self.partition.name:
            return society.new_zeros(1)
        cells, cover = self.partition.cells(society), self.cover(cache)
        losses = self.partition.losses(cells, self.points, cover)
        index = cover.index[..., None].expand_as(losses).flatten(2)
        precision = self.noise.precision(society)[0].expand_as(cache["residual"])
        found = []
        for rows in self.pieces(precision, cells.alive.shape[1]):
            shift = self.operator.apart(index[rows], losses[rows].flatten(2), cells.alive.shape[1])
            gain = shift * (cache["residual"][rows, None] - shift / 2)
            found.append((gain @ precision[rows, :, None])[..., 0])
        return torch.cat(found)[:, : removable.shape[1]]

    def pieces(self, batch: Tensor, columns: int) -> list[slice]:
        """The rows of a `batch` in chunks, whose `columns` of m numbers fit the CPU's cache."""
        size = len(batch)
        step = max(1, _PIECE // (columns * self.operator.rows)) if can_skip(batch) else size
        return [slice(start, start + step) for start in range(0, size, step)]
