"""The files that a run leaves for people to read."""

import json

from samsara_torch.analysis.catalog import write_catalog_csv
from samsara_torch.analysis.result import Result
from samsara_torch.model.society import GLOBALS
from samsara_torch.storage.trees import write_atomically


def write_report(result: Result, full: bool = True) -> None:
    """Write `summary.json` and, if `full`, the catalogue and plots into the run's folder."""
    if result.folder is None:
        return
    text = json.dumps(result.summary, indent=2, allow_nan=False)
    write_atomically(result.folder / "summary.json", text.encode())
    if full and result.draws:
        catalogs = [result.catalog(name) for name in result.species if name != GLOBALS]
        write_catalog_csv(catalogs, result.folder / "catalog.csv")
