"""Equal-weight draws as pandas DataFrames."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from samsara_torch.catalog.tabular import distinct
from samsara_torch.inputs.kinds import kind_of
from samsara_torch.model.society import GLOBALS
from samsara_torch.results.export import equal_weights
from samsara_torch.storage.reader import StoredRun

if TYPE_CHECKING:
    import pandas as pd

Columns = list[tuple[str, Any]]


def to_dataframe(
    result: StoredRun, slots: dict[str, int], name: str | None, draws: int | None
) -> pd.DataFrame:
    """One row per draw, or per individual of the species `name`. `slots` are the largest counts."""
    import pandas as pd

    padded, stats = equal_weights(result, slots, draws)
    order = np.lexsort((stats["generation"].ravel(), stats["source_chain"].ravel()))
    values = {key: x.reshape(-1, *x.shape[2:])[order] for key, x in padded.items()}  # [D, S, P]
    alive = {key: ~np.isnan(x[..., 0]) for key, x in values.items()}
    before: Columns
    after: Columns = []
    if name is None:
        before = [(f"count_{key}", x.sum(1)) for key, x in alive.items() if key != GLOBALS]
        own = _typed(result.species[GLOBALS], values[GLOBALS][:, 0]) if GLOBALS in values else []
        sources = {
            "log_posterior": "lp",
            "log_likelihood": "total_log_likelihood",
            "chain": "source_chain",
            "generation": "generation",
        }
        after = [(column, stats[key].ravel()[order]) for column, key in sources.items()]
    else:
        before = [("draw", alive[name].nonzero()[0])]
        own = _typed(result.species[name], values[name][alive[name]])
    # Where two names clash, the user's own is kept.
    added = distinct([key for key, _ in (*own, *before, *after)])[len(own) :]
    renamed = [(key, x) for key, (_, x) in zip(added, (*before, *after), strict=True)]
    columns = renamed[: len(before)] + own + renamed[len(before) :]
    return pd.DataFrame(dict(columns)).rename_axis("draw" if name is None else None)


def _typed(names: Sequence[str], values: np.ndarray) -> Columns:
    """The columns of `values` [n, P] as floats, integers or categories."""
    import pandas as pd

    columns: Columns = []
    for name, x in zip(names, values.T, strict=True):
        kind = kind_of(name)
        x = x.astype(np.int64) if kind.step else x
        columns.append((str(name), pd.Categorical.from_codes(x, kind.labels) if kind.labels else x))
    return columns
