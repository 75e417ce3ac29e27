"""The reader behind `data.path`: users' files as tables of numbers."""

from samsara_torch.tables.frames import as_table
from samsara_torch.tables.reader import read_table
from samsara_torch.tables.source import is_pipe
from samsara_torch.tables.table import Table

__all__ = ["Table", "as_table", "is_pipe", "read_table"]
