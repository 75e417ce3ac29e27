"""A linear map from the fields at G points to m data, applied only where something has changed."""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from samsara_torch.errors import DataError
from samsara_torch.inputs.arrays import as_data
from samsara_torch.model.placement import Placeable
from samsara_torch.model.skipping import can_skip

_DENSE = 0.15
"""With more than this share of its entries filled, a matrix is multiplied as a dense one."""


def as_matrix(matrix: Any, name: str) -> sparse.coo_array:
    """A user's matrix, dense or sparse, from SciPy, NumPy or torch."""
    if isinstance(matrix, Tensor) and matrix.layout != torch.strided:
        entries = matrix.detach().cpu().to_sparse_coo().coalesce()
        matrix = sparse.coo_array(
            (entries.values().numpy(), tuple(entries.indices().numpy())), entries.shape
        )
    if not sparse.issparse(matrix):
        matrix = as_data(matrix, name).numpy()
    if matrix.ndim != 2 or np.iscomplexobj(matrix):
        raise DataError(
            f"{name} must be a real matrix with a row for each datum and a column for each point, "
            f"and has the shape {matrix.shape} and the type {matrix.dtype}."
        )
    matrix = sparse.coo_array(matrix, dtype=float)
    if not np.isfinite(matrix.data).all():
        raise DataError(f"{name} has entries that are not finite. Remove those rows.")
    return matrix


class Operator(Placeable):
    """A `matrix` [m, Q]. Column g F + f belongs to field f at point g."""

    def __init__(self, matrix: sparse.coo_array) -> None:
        self.rows, self.columns = matrix.shape
        ones = int((matrix.diagonal() == 1).sum())
        self.identity = self.rows == self.columns == matrix.nnz == ones
        self.dense = matrix.nnz > _DENSE * self.rows * self.columns
        # Indices as narrow as those of the fields, or each product would copy them.
        self.host = matrix.T.toarray(order="C") if self.dense else sparse.csr_matrix(matrix.T)
        if self.dense:
            self.matrix = torch.from_numpy(self.host)
        else:
            self.row, self.column = (torch.tensor(x).long() for x in (matrix.row, matrix.col))
            self.entry = torch.tensor(matrix.data)
        self.entries = self.rows * self.columns if self.dense else matrix.nnz

    def __call__(self, field: Tensor) -> Tensor:
        """The data [B, m] of `field` [B, G, F]."""
        amount = field.flatten(1)[:, None]
        return self.apart(torch.zeros_like(amount, dtype=torch.long), amount, 1)[:, 0]

    def apart(self, group: Tensor, amount: Tensor, groups: int) -> Tensor:
        """The data [B, groups, m] of several fields at once.

        Each `amount` [B, T, Q] belongs to the field `group` [B, T, Q]. On the CPU, the cost is
        that of the amounts that are not zero.
        """
        size = len(amount)
        if can_skip(amount) and not self.identity:
            return self._on_host(group.numpy(), amount.numpy(), groups)
        if self.dense or self.identity:
            fields = amount.new_zeros(size, groups, self.columns).scatter_add_(1, group, amount)
            return fields if self.identity else fields @ self.matrix
        target = group.index_select(2, self.column) * self.rows + self.row
        terms = amount.index_select(2, self.column) * self.entry
        found = amount.new_zeros(size, groups * self.rows)
        return found.scatter_add_(1, target.flatten(1), terms.flatten(1)).view(size, groups, -1)

    def _on_host(self, group: np.ndarray, amount: np.ndarray, groups: int) -> Tensor:
        size, used = len(amount), np.flatnonzero(amount != 0)
        row = used // amount[0].size * groups + group.reshape(-1)[used]
        order = row.argsort(kind="stable")
        used, starts = used[order], np.searchsorted(row[order], np.arange(size * groups + 1))
        fields = sparse.csr_array(
            (
                amount.reshape(-1)[used],
                (used % self.columns).astype(np.int32),
                starts.astype(np.int32),
            ),
            (size * groups, self.columns),
        )
        found = fields @ self.host
        found = found if self.dense else found.toarray()
        return torch.from_numpy(found.astype(amount.dtype, copy=False)).view(size, groups, -1)
