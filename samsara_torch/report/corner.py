"""Corner plots of weighted points."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from samsara_torch.diagnostics.weighted import unwrapped, weighted_quantile
from samsara_torch.inputs.kinds import Kind, kind_of
from samsara_torch.report.figures import (
    DARK,
    GREY,
    LIGHT,
    MEDIUM,
    TEXT,
    exponent,
    legible,
    new_figure,
    notice,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Margins in inches, since an automatic layout takes seconds with this many panels.
_LEFT = 1.0
_RIGHT = 0.3
_BOTTOM = 0.9
_GAP = 0.08
_MOST_BARS = 200
"""An integer that spans more values is drawn as a real number."""
_MOST_TICKS = 6
"""Values of a discrete parameter that are labelled. More would overlap."""


@dataclass
class _Column:
    """One parameter as it is drawn: in logs, shifted or scaled, as `label` says."""

    values: np.ndarray
    limits: tuple[float, float]
    label: str
    marks: np.ndarray  # the 5%, 50% and 95% points
    caption: str
    bins: int = 0  # of a discrete parameter, so that each holds as many values
    ticks: Mapping[float, str] | None = None


def corner_figure(
    columns: Mapping[str, np.ndarray],
    weights: np.ndarray,
    title: str,
    periods: Mapping[str, tuple[float, float]],
    positive: Collection[str],
    single: bool,
) -> Figure:
    """Marginals of every parameter and pair.

    A `single` thing gets credible regions and intervals. A population gets an unsmoothed density,
    since its members may be far narrower than their spread.
    """
    kept = weights > 0
    if not kept.any():
        return notice(f"{title}\nNo draw holds an individual.")
    weights = weights[kept] / weights.sum()
    shown, notes = [], []
    for name, column in columns.items():
        x = column[kept]
        kind = kind_of(name)
        if x.min() == x.max():
            value = legible(str(kind.labels[int(x[0])]), 20) if kind.labels else f"{x[0]:.15g}"
            notes.append(f"{legible(name, 20)} = {value} throughout")
        elif kind.labels or (kind.step and np.ptp(x) < _MOST_BARS * kind.step):
            shown.append(_discrete_column(name, x, weights, kind))
        else:
            shown.append(_column(name, x, weights, periods.get(name), name in positive, single))
    if not shown:
        return notice("\n".join([title, *textwrap.wrap("; ".join(notes), 70, max_lines=5)]))
    outside = np.any([(c.values < c.limits[0]) | (c.values > c.limits[1]) for c in shown], 0)
    if weights[outside].sum() >= 0.01:
        notes.append(f"{weights[outside].sum():.0%} lies beyond the axes")
    n = len(shown)
    key = "median and 90% interval" + "; 68% and 90% regions" * (n > 1)
    notes.insert(0, key if single else "weighted density of individuals")

    side = {1: 3.6, 2: 2.3, 3: 1.8}.get(n, 1.5)
    width = _LEFT + n * side + _RIGHT
    lines = textwrap.wrap("; ".join(notes), int(14 * (width - _LEFT)), max_lines=4)
    tall = 2.6 if n == 1 else side
    height = _BOTTOM + n * tall + 0.5 + 0.16 * len(lines) + 0.35 * single
    figure = new_figure(width, height, automatic=False)
    left = _LEFT / width
    figure.text(left, 1 - 0.12 / height, title, va="top", fontsize=11, **TEXT)
    figure.text(left, 1 - 0.35 / height, "\n".join(lines), va="top", size=8.5, color=GREY, **TEXT)
    effective = 1 / (weights @ weights)
    bins = int(np.clip(math.sqrt(effective), 10, 36 if single else 70))
    for i, row in enumerate(shown):
        for j, own in enumerate(shown[: i + 1]):
            x0, y0 = _LEFT + j * side, _BOTTOM + (n - 1 - i) * tall
            box = x0 / width, y0 / height, (side - _GAP) / width, (tall - _GAP) / height
            axes = figure.add_axes(box)
            if i == j:
                _marginal(axes, own, weights, bins, single)
            else:
                _pair(axes, own, row, weights, bins, single)
            axes.set_xlim(own.limits)
            _ticks(axes.xaxis, own if i == n - 1 else None, 40)
            _ticks(axes.yaxis, row if j == 0 < i else None, 0)
            axes.xaxis.set_label_coords(0.5, -0.5 / (tall - _GAP))
            axes.yaxis.set_label_coords(-0.58 / (side - _GAP), 0.5)
    return figure


def _column(
    name: str,
    x: np.ndarray,
    weights: np.ndarray,
    period: tuple[float, float] | None,
    positive: bool,
    single: bool,
) -> _Column:
    if period and single:
        x = unwrapped(x, weights, period)
    q = weighted_quantile(x, weights, [0.001, 0.025, 0.05, 0.5, 0.95, 0.975, 0.999])
    text = legible(name, 20)
    if positive and q[0] > 0 and q[5] > 20 * q[1]:
        x, q, text = np.log10(np.maximum(x, q[0] * 1e-9)), np.log10(q), f"log₁₀ {legible(name, 16)}"
    # The fences keep a heavy tail from squeezing everything else into one bin.
    reach = q[5] - q[1]
    low, high = (max(q[0], q[1] - reach), min(q[6], q[5] + reach)) if reach else (x.min(), x.max())
    margin = 0.04 * (high - low)
    low, high = period if period and not single else (low - margin, high + margin)
    shift, unit = 0.0, ""
    if high - low < 2e-3 * abs(low):
        digits = -math.floor(math.log10(high - low))
        shift = round(float(low + high) / 2, digits - 1)
        unit = f"{'−' if shift > 0 else '+'} {abs(shift):.15g}"
    power = exponent(max(abs(low - shift), abs(high - shift)))
    if shift:
        text = f"({text}\n{unit}) / 1e{power}" if power else f"{text}\n{unit}"
    elif power:
        text += (" " if len(text) < 12 else "\n") + f"/ 1e{power}"
    scale = 10.0**power
    limits = (low - shift) / scale, (high - shift) / scale
    marks = (q[2:5] - shift) / scale
    # An epoch is quoted whole, though its axis counts from a round number.
    whole = shift and not exponent(abs(shift), high - low)
    return _Column(
        (x - shift) / scale, limits, text, marks, _caption(*(q[2:5] if whole else marks))
    )


def _discrete_column(name: str, x: np.ndarray, weights: np.ndarray, kind: Kind) -> _Column:
    """With one bar for each value."""
    low, high = (
        (kind.low, kind.high) if 0 < len(kind.options) <= _MOST_TICKS else (x.min(), x.max())
    )
    values = range(int(low), int(high) + 1, kind.step)
    ticks = {
        float(k): legible(str(kind.labels[k] if kind.labels else k), 10)
        for k in values[:: math.ceil(len(values) / _MOST_TICKS)]
    }
    best, chance = max(kind.probabilities(x, weights).items(), key=lambda item: item[1])
    limits, caption = (
        (low - kind.step / 2, high + kind.step / 2),
        f"{legible(str(best), 16)}\n{chance:.0%}",
    )
    return _Column(x, limits, legible(name, 20), np.empty(0), caption, len(values), ticks)


def _caption(low: float, median: float, high: float) -> str:
    """The median to the digits that its interval supports, and the distances to the ends."""
    if high == low:
        return f"{median:.15g}"
    places = max(0, 1 - math.floor(math.log10(min(median - low, high - median) or high - low)))
    centre = f"{round(median, places) + 0.0:.{places}f}".replace("-", "−")
    return f"{centre}\n−{median - low:.{places}f}  +{high - median:.{places}f}"


def _marginal(axes: Axes, column: _Column, weights: np.ndarray, bins: int, single: bool) -> None:
    density, edges = np.histogram(
        column.values, column.bins or bins, column.limits, weights=weights
    )
    axes.stairs(density, edges, fill=True, facecolor=LIGHT, edgecolor=DARK, lw=1)
    axes.set_ylim(0, 1.08 * density.max())
    axes.spines[["top", "right", "left"]].set_visible(False)
    if single:
        for mark, style in zip(column.marks, (":", "--", ":"), strict=False):
            axes.axvline(mark, color=DARK, lw=0.8, ls=style)
        axes.set_title(column.caption, fontsize=8.5, y=1, pad=3, **TEXT)


def _pair(axes: Axes, x: _Column, y: _Column, weights: np.ndarray, bins: int, single: bool) -> None:
    from matplotlib.colors import LinearSegmentedColormap
    from scipy.ndimage import gaussian_filter

    sizes = y.bins or bins, x.bins or bins
    mass = np.histogram2d(y.values, x.values, sizes, [y.limits, x.limits], weights=weights)[0]
    extent = (*x.limits, *y.limits)
    if single and len(weights) < 100:  # too few for regions to mean anything
        axes.scatter(x.values, y.values, 14 * weights / weights.max(), DARK, linewidths=0)
    elif single and mass.any() and not (x.bins or y.bins):
        mass = gaussian_filter(mass, 1.0)
        falling = np.sort(mass, axis=None)[::-1]
        ranks = np.minimum(falling.cumsum().searchsorted([0.9, 0.68]), mass.size - 1)
        # Contours need strictly rising levels, which a flat density would not give.
        levels = np.append(falling[ranks], 2 * falling[0]) + falling[0] * np.arange(1, 4) * 1e-9
        axes.contourf(mass, levels, colors=[LIGHT, MEDIUM], extent=extent, origin="lower")
    else:
        # The square root keeps broad, faint members visible beside sharp ones.
        shades = LinearSegmentedColormap.from_list("density", ["white", MEDIUM, DARK])
        axes.pcolorfast(x.limits, y.limits, np.sqrt(mass), cmap=shades, vmin=0)
    axes.set_ylim(y.limits)


def _ticks(axis: Any, column: _Column | None, rotation: float) -> None:
    from matplotlib.ticker import MaxNLocator

    if column is None:
        axis.set_visible(False)  # ticks are most of the cost of a panel
        return
    axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
    axis.get_major_formatter().set_useOffset(False)
    if column.ticks:
        axis.set_ticks(list(column.ticks), list(column.ticks.values()), **TEXT)
    axis.set_tick_params(labelsize=8, labelrotation=rotation, pad=2)
    axis.set_label_text(column.label, fontsize=9, **TEXT)
