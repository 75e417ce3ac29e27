"""What the plot of a fit needs of the model: computed once, and stored with the run."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from samsara_torch.catalog.sources import Catalog, Source
from samsara_torch.errors import ConfigError
from samsara_torch.model.draws import Draws
from samsara_torch.model.randomness import seeded
from samsara_torch.model.regression import Regression
from samsara_torch.model.society import Society
from samsara_torch.noise import checks
from samsara_torch.results.derived import bands, evaluate
from samsara_torch.storage.trees import Tree

_EVEN = 1500
"""Evenly spaced points at which a curve is evaluated, besides the data's: about one per pixel."""
_FOLDED = 120
"""Points in one period of a folded curve."""
_NUMBERS = 2**20
"""Draws times points of the whole curve, which bounds its cost."""
_FEWEST_DRAWS = 20
"""Of that curve, however long it is. A 90% band needs that many."""
_MOST_DRAWS = 300
"""More would not visibly change a band."""
_SOURCE_DRAWS = 24
"""Enough for a source's mean curve."""
_LIKELY = 0.5
"""The inclusion probability from which a source is drawn by itself."""
_COMPONENTS = 40
"""The most sources that are drawn so. More could not be told apart."""
_FOLDS = 6
"""The most periodic sources that get a folded panel."""
_LAGS = 40
"""Of the residual's autocorrelation."""
_RESOLVED = 8
"""Points per period, below which a line through them would mislead."""


def _spread(weights: np.ndarray, size: int) -> np.ndarray:
    """The indices of `size` draws that then have equal weights."""
    return weights.cumsum().searchsorted((np.arange(size) + 0.5) / size * weights.sum())


def even(draws: Draws, size: int) -> Society:
    """About `size` of the `draws`, with equal weights."""
    size = int(np.clip(size, _FEWEST_DRAWS, _MOST_DRAWS))
    return draws.society.rows(torch.from_numpy(_spread(draws.weights.ravel(), size)))


def _alone(society: Society, name: str, source: Source, size: int) -> Society:
    """`size` draws in which the species holds nothing but the `source`, with its harmonics."""
    index, population = source.draw_index[_spread(source.weights, size)], society[name]
    values, alive = [], []
    for member in (source, *source.harmonics):
        own = member.draw_index.searchsorted(index).clip(max=len(member.draws) - 1)
        values.append(member.draws[own, : len(population.names)])
        alive.append(member.draw_index[own] == index)
    alone = population.like(*(torch.from_numpy(np.stack(x, 1)) for x in (values, alive)))
    return society.rows(torch.from_numpy(index)).replace(name, alone)


def _noise(regression: Regression, society: Society) -> Tree:
    """The posterior means of what the model says of the noise at each point, where it does."""
    tree: Tree = {}
    with torch.no_grad():
        few = society.rows(slice(None, None, max(1, society.size // _FEWEST_DRAWS)))
        sigma, scores = regression.sigma(few), regression.scores(few)
        for key, found in (
            ("independent", regression.independent(few)),
            ("outliers", regression.outliers(society)),
        ):
            if found is not None:
                tree[key] = (found > 0 if key == "outliers" else found).double().mean(0).numpy()
    tree["sigma"] = None if sigma is None else np.median(sigma.numpy(), 0)
    if scores is not None:
        ordered, lags = (
            checks.in_order(scores.numpy(), regression.x),
            min(_LAGS, len(regression.x) // 4),
        )
        tree["autocorrelation"] = checks.autocorrelation(ordered, lags).mean(0)
        tree["scores"] = scores.mean(0).numpy()
    return tree


def _period(source: Source) -> float | None:
    """The source's period, from a parameter of the usual name. None if it drifts, or has none."""
    median = source.median
    if "chirp" in median or "rate" in median or "drift" in median:
        return None
    period = median.get("period") or 1 / (median.get("frequency") or np.inf)
    return period if 0 < period < np.inf else None


@seeded(0)
def picture(regression: Regression, draws: Draws, catalogs: Iterable[Catalog]) -> Tree:
    """The data, the fit and its parts. The `catalogs` are those of the same `draws`."""
    x = regression.x

    def along(
        function: Callable[..., Tensor], society: Society, at: np.ndarray | None
    ) -> np.ndarray:
        given = None if at is None else torch.from_numpy(at)
        return evaluate(partial(function, x=given), society, len(x if at is None else at))

    grid = np.linspace(x.min(), x.max(), _EVEN)
    grid = np.unique(x if len(x) > 2 * _EVEN else np.concatenate([x, grid]))
    society = even(draws, _NUMBERS // len(grid))
    at: np.ndarray | None = grid
    try:
        total = along(regression.total, society, at)
    except ConfigError:  # it has values at the data alone
        grid, at = x, None
        total = along(regression.total, society, at)
    index = np.arange(len(x)) if at is None else grid.searchsorted(x)
    y = regression.y - evaluate(regression.offsets, society, len(x)).mean(0)
    tree: Tree = {
        "x": x,
        "y": y,
        "fitted": total.mean(0)[index],
        **_noise(regression, society),
        "grid": grid,
        "total": bands(total, np.ones(society.size)),
        "resolved": True,
        "components": [],
        "folds": [],
    }
    if "independent" in tree:
        tree["correlated"] = y - tree["fitted"] - tree.pop("independent")
    if regression.groups is not None:
        labels, tree["group"] = np.unique(regression.groups, return_inverse=True)
        tree["labels"] = labels.tolist()
    if regression.has_background:
        tree["background"] = along(partial(regression.part, name=None), society, at).mean(0)
    sources = [(c.species, i, s) for c in catalogs for i, s in enumerate(c)]
    sources = [item for item in sources if item[2].probability >= _LIKELY]
    sources.sort(key=lambda item: -item[2].probability)
    for name, number, source in [s for s in sources if s[0] in regression.parts][:_COMPONENTS]:
        part, entry = partial(regression.part, name=name), {"species": name, "index": number}
        curve = along(part, _alone(draws.society, name, source, _SOURCE_DRAWS), at).mean(0)
        period = _period(source)
        tree["components"].append({**entry, "curve": curve, "periodic": period is not None})
        if period is None or period > np.ptp(x):
            continue
        tree["resolved"] &= bool(period > _RESOLVED * np.ptp(x) / max(_EVEN, len(grid) // 2))
        if at is not None and len(tree["folds"]) < _FOLDS:
            middle, phase = float(np.median(x)), np.linspace(0, 1, _FOLDED)
            cycle = along(
                part, _alone(draws.society, name, source, _MOST_DRAWS), middle + period * phase
            )
            entry |= {"period": period, "probability": source.probability, "epoch": middle}
            entry |= {"y": y - tree["fitted"] - tree.get("correlated", 0) + curve[index]}
            entry["phase"] = phase
            tree["folds"].append(entry | bands(cycle, np.ones(len(cycle))))
    return tree
