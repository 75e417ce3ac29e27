"""What needs the model's code, computed once and stored: reconstructions and occupied counts."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

from samsara_torch.diagnostics.digits import likeliest
from samsara_torch.diagnostics.weighted import weighted_quantile
from samsara_torch.errors import ConfigError
from samsara_torch.inputs.kinds import Kind
from samsara_torch.model.draws import Draws
from samsara_torch.model.likelihood import Curve
from samsara_torch.model.model import Model
from samsara_torch.model.randomness import seeded
from samsara_torch.model.society import Society
from samsara_torch.storage.trees import Tree

BANDS = {"low_90": 0.05, "low_68": 0.16, "median": 0.5, "high_68": 0.84, "high_90": 0.95}
_NUMBERS = 2**22
"""Draws times points of a curve that are kept for its bands, which bounds memory."""
_PIECE = 2**19
"""Numbers that are computed at a time, to stay in the CPU's cache."""


def _pieces(society: Society, size: int) -> Iterator[Society]:
    step = max(1, _PIECE // (size * sum(society[name].slots for name in society)))
    return (society.rows(slice(i, i + step)) for i in range(0, society.size, step))


@torch.no_grad()
def evaluate(
    function: Callable[[Society], torch.Tensor], society: Society, size: int = 1024
) -> np.ndarray:
    """`function` of each society, [B, ...], a few at a time."""
    values = np.concatenate([np.asarray(function(piece)) for piece in _pieces(society, size)])
    if len(values) != society.size:
        raise ConfigError("A function of the society must return one row per society in its batch.")
    return values


def bands(values: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
    """Pointwise median and central 68% and 90% limits of `values` [B, ...]."""
    return dict(
        zip(BANDS, weighted_quantile(values, weights.ravel(), list(BANDS.values())), strict=True)
    )


def discrete_summary(values: np.ndarray, weights: np.ndarray, kind: Kind) -> dict[str, Any]:
    """The probability of each value and, unless they are a category's, the median and interval."""
    chances = kind.probabilities(values, weights)
    found: dict[str, Any] = {}
    if not kind.labels:
        ranks = np.cumsum(list(chances.values())).searchsorted([0.5, 0.05, 0.95])
        found = dict(
            zip(("median", "low", "high"), np.array([*chances])[ranks].tolist(), strict=True)
        )
    return {**found, "probabilities": {str(value): p for value, p in chances.items()}}


def discrete_text(summary: dict[str, Any]) -> str:
    ends = "{median} [{low}, {high}]: ".format(**summary) if "median" in summary else ""
    return ends + likeliest(summary["probabilities"])


def bin_edges(values: np.ndarray, bins: int | np.ndarray, step: int) -> np.ndarray:
    """Edges of `bins` bins; or of fewer, so that each holds equally many values `step` apart."""
    if not (step and len(values) and isinstance(bins, int) and bins > 0):
        return np.histogram_bin_edges(values, bins)
    size = np.ptp(values) / step + 1
    each = math.ceil(size / bins)
    return values.min() + step * (each * np.arange(math.ceil(size / each) + 1) - 0.5)


@seeded(0)
def derive(model: Model, draws: Draws) -> Tree:
    """Each of the model's curves with its bands, and each mixture's occupied count."""
    curves = {name: _reconstruction(model, draws, curve) for name, curve in model.curves.items()}
    return {"curves": curves, "occupied": _occupied(model, draws)}


def _reconstruction(model: Model, draws: Draws, curve: Curve) -> Tree:
    x, weights = np.asarray(curve.x, dtype=float), draws.weights.ravel()
    # Long curves use fewer draws, to bound memory and time.
    size = min(len(weights), max(200, _NUMBERS // len(x)))
    rows = np.linspace(0, len(weights) - 1, size).astype(int)
    values = evaluate(curve.function, draws.society.rows(torch.from_numpy(rows)), len(x))
    mean = np.average(values, 0, weights[rows])
    return {
        "x": x,
        **bands(values, weights[rows]),
        "mean": mean,
        "spread": np.sqrt(np.average((values - mean) ** 2, 0, weights[rows])),
        "averaged": curve.averaged,
        "data": None if curve.data is None else np.asarray(curve.data, dtype=float),
        "histogram": curve.histogram,
        "scale": curve.scale,
        "label": model.about.get("x", "x") if curve.label == "x" else curve.label,
    }


@torch.no_grad()
def _occupied(model: Model, draws: Draws) -> Tree:
    pieces = _pieces(draws.society, model.likelihood.size or 1)
    found, tree = [model.likelihood.occupied(piece) for piece in pieces], {}
    for name in found[0]:
        counts = torch.cat([part[name] for part in found]).numpy()
        mass = np.bincount(counts, draws.weights.ravel())
        tree[name] = {str(k): m / mass.sum() for k, m in enumerate(mass.tolist()) if m}
    return tree
