"""The reader behind `data.path`: delimited text, `.npy` and HDF5 files as tables of numbers."""

from samsara_torch.tables.reader import read_table
from samsara_torch.tables.table import Table

__all__ = ["Table", "read_table"]
