"""The data with the fit and its residuals, and folded curves, from what `results.fit` computes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from samsara_torch.diagnostics.digits import shown
from samsara_torch.report.figures import (
    COLOURS,
    DARK,
    GREY,
    MEDIUM,
    TEXT,
    full_ticks,
    label,
    legible,
    new_figure,
    placed,
    x_ticks,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Tree = Mapping[str, Any]
Style = dict[str, Any]
_BARS = 1000
"""With more points than this, error bars would hide everything."""
_FAR = 3
"""Sigmas at which dotted lines are drawn among the residuals."""
_OUTLYING = 4
"""Sigmas beyond which a point is circled, which noise does to one point in 16,000."""
_BINS = 25
"""Of residuals along x or along a phase, whose means show a misfit that the scatter hides."""
_GAP = 10
"""A step of x that is this many usual ones is a gap."""
_ALERT = "#b3261e"
_MARKERS = "os^Dv<>"
"""For the groups of data, in turn."""
_INKS = ("#555555", *COLOURS[1:])
"""Likewise, without the colour of the fit."""


def _points(axes: Axes, fit: Tree, x: np.ndarray, y: np.ndarray, bars: bool = True) -> None:
    groups, size = fit.get("labels", ["data"]), 3.2 if len(x) < 400 else 2.2 if len(x) < 5000 else 1
    for i, name in enumerate(groups):
        own = fit["group"] == i if "group" in fit else slice(None)
        errors = (
            fit["sigma"][own] if bars and fit["sigma"] is not None and len(x) <= _BARS else None
        )
        style: Style = {
            "color": _INKS[i % len(_INKS)],
            "ms": size,
            "mew": 0,
            "alpha": 0.75,
            "zorder": 1,
        }
        # A label that starts with an underscore would be left out of the legend.
        marker, text = _MARKERS[i % len(_MARKERS)], f" {legible(name, 20)}"
        axes.errorbar(x[own], y[own], errors, fmt=marker, elinewidth=0.4, label=text, **style)


def _binned(x: np.ndarray, y: np.ndarray, sigma: np.ndarray) -> tuple[Any, Any, Any]:
    """The weighted means of x and y, and y's error, in bins that hold as many points each."""
    parts, weight = np.array_split(x.argsort(), min(_BINS, len(x) // 8)), sigma**-2.0
    means = [[np.average(v[part], weights=weight[part]) for part in parts] for v in (x, y)]
    return means[0], means[1], np.array([weight[part].sum() ** -0.5 for part in parts])


def _legend(figure: Figure, *panels: Axes) -> None:
    entries: dict[str, Any] = {}
    for axes in panels:
        handles, texts = axes.get_legend_handles_labels()
        entries |= dict(zip(texts, handles, strict=True))
    style: Style = {"loc": "outside lower center", "ncols": 6, "frameon": False, "fontsize": 9}
    for text in figure.legend(list(entries.values()), list(entries), **style).get_texts():
        text.set(**TEXT)


def fit_figure(fit: Tree, about: Tree) -> Figure:
    """The data and the fit; each likely source; and the residuals in units of the noise."""
    order = fit["grid"].argsort()
    x, grid = placed(fit["x"], about.get("dates")), placed(fit["grid"], about.get("dates"))[order]
    total = {key: line[order] for key, line in fit["total"].items()}
    components = fit["components"] if fit["resolved"] else []
    panels = bool(components) + ("correlated" in fit)
    figure = new_figure(8.4, 5.2 + 1.4 * panels)
    ratios = [3, *[1.5] * panels, 1.5]
    top, *middle, bottom = figure.subplots(len(ratios), sharex=True, height_ratios=ratios)
    if "correlated" in fit:
        _draw_correlated(middle.pop(), fit, x)
    _mark_outliers(top, fit, x, fit["y"])
    _points(top, fit, x, fit["y"])
    if fit["resolved"]:
        style: Style = {"color": MEDIUM, "alpha": 0.6, "lw": 0, "zorder": 2}
        top.fill_between(grid, total["low_90"], total["high_90"], label="90%", **style)
        top.plot(grid, total["median"], color=DARK, lw=1.2, label="fit", zorder=3)
    else:
        top.plot(x, fit["fitted"], "_", color=COLOURS[0], ms=4, label="fit at the data", zorder=3)
    if "background" in fit:
        top.plot(grid, fit["background"][order], "--", color="black", lw=0.9, label="background")
    for i, component in enumerate(components):
        curve, colour = component["curve"][order], COLOURS[i % len(COLOURS)]
        middle[0].plot(grid, curve, color=colour, lw=0.9)
        if not component["periodic"]:
            peak = np.abs(curve).argmax()
            style = {"ha": "center", "va": "bottom", "fontsize": 8, "color": colour}
            middle[0].annotate(str(component["index"]), (grid[peak], curve[peak]), **style)
    for axes in middle:
        axes.margins(y=0.2)
        label(axes, y="each source")
    _draw_residuals(bottom, fit, x)
    top.margins(x=0.01)
    full_ticks(top.yaxis)
    x_ticks(bottom, about.get("dates"))
    label(top, "", legible(about.get("y", "y")), "The data and the fit")
    label(bottom, legible(about.get("x", "x"), 70), bottom.get_ylabel())
    figure.align_ylabels()
    _legend(figure, top, bottom)
    return figure


def _mark_outliers(axes: Axes, fit: Tree, x: np.ndarray, y: np.ndarray) -> None:
    if (likely := fit.get("outliers", 0 * y) > 0.5).any():
        axes.plot(x[likely], y[likely], "x", color=_ALERT, ms=6, label="outlier", zorder=4)


def _draw_correlated(axes: Axes, fit: Tree, x: np.ndarray) -> None:
    """What the fit leaves, with the part of it that is put down to correlated noise."""
    left, order = fit["y"] - fit["fitted"], fit["x"].argsort()
    usual = fit.get("outliers", 0 * left) <= 0.5
    axes.plot(x[usual], left[usual], ".", color=GREY, ms=2)
    # A line across a long gap would claim to know what happened there.
    gaps = np.diff(fit["x"][order])
    for run in np.split(
        order, 1 + np.flatnonzero(gaps > max(_GAP * np.median(gaps), gaps.sum() / 50))
    ):
        axes.plot(
            x[run], fit["correlated"][run], color=COLOURS[1], lw=0.9, label="correlated noise"
        )
    label(axes, y="data less fit")


def _draw_residuals(axes: Axes, fit: Tree, x: np.ndarray) -> None:
    left = fit["y"] - fit["fitted"]
    axes.axhline(0, color=GREY, lw=0.6)
    if "correlated" in fit or "outliers" in fit:
        left = fit["scores"]
    elif fit["sigma"] is None:
        _points(axes, fit, x, left)
        axes.set_ylabel("residual")
        return
    else:
        left = left / np.where(fit["sigma"] > 0, fit["sigma"], np.inf)
    _points(axes, fit, x, left, bars=False)
    _mark_outliers(axes, fit, x, left)
    axes.axhspan(-1, 1, color="#eeeeee", zorder=0)
    for level in (-_FAR, _FAR):
        axes.axhline(level, color=GREY, lw=0.6, ls=":")
    if (far := np.abs(left) > _OUTLYING).any():
        style: Style = {
            "mfc": "none",
            "mec": _ALERT,
            "ms": 7,
            "label": f"beyond {_OUTLYING} sigma",
        }
        axes.plot(x[far], left[far], "o", **style)
    if len(x) >= 40:
        style = {"color": "black", "ms": 2.5, "lw": 0.9, "label": "mean residual", "zorder": 3}
        axes.errorbar(*_binned(x, left, np.ones_like(x)), fmt="o", **style)
    axes.set_ylabel("whitened residual" if "correlated" in fit else "residual / sigma")


def residual_figure(fit: Tree) -> Figure:
    """The whitened residual's autocorrelation, against what independent noise would show."""
    figure, found = new_figure(6.4, 2.6), fit["autocorrelation"]
    axes, limit = figure.subplots(), 2 / math.sqrt(len(fit["x"]))
    axes.axhspan(-limit, limit, color="#eeeeee", zorder=0)
    axes.axhline(0, color=GREY, lw=0.6)
    axes.vlines(np.arange(1, len(found) + 1), 0, found, color=DARK, lw=1.5)
    label(
        axes,
        "lag in points",
        "correlation",
        "The residual's autocorrelation; grey holds 95% of noise",
    )
    return figure


def folded_figure(fit: Tree, about: Tree) -> Figure:
    """For each periodic source, the data less everything else, against its phase."""
    folds = fit["folds"]
    columns = min(2, len(folds))
    rows = math.ceil(len(folds) / columns)
    figure = new_figure(8.4 if columns > 1 else 6.4, 0.6 + 2.9 * rows)
    panels = figure.subplots(rows, columns, squeeze=False).ravel()
    for axes, fold in zip(panels, folds, strict=False):
        phase = ((fit["x"] - fold["epoch"]) / fold["period"]) % 1
        usual = fit.get("outliers", 0 * phase) <= 0.5  # others would set the scale
        _points(axes, fit, phase, np.where(usual, fold["y"], np.nan), bars=len(phase) <= _BARS / 3)
        style: Style = {"color": MEDIUM, "alpha": 0.7, "lw": 0, "zorder": 2}
        axes.fill_between(fold["phase"], fold["low_90"], fold["high_90"], label="90%", **style)
        axes.plot(fold["phase"], fold["median"], color=DARK, lw=1.3, label="fit", zorder=3)
        if len(phase) >= 40 and fit["sigma"] is not None:
            style = {"color": "black", "ms": 3, "lw": 0.9, "label": "means", "zorder": 4}
            axes.errorbar(
                *_binned(phase[usual], fold["y"][usual], fit["sigma"][usual]), fmt="o", **style
            )
        axes.set_xlim(0, 1)
        period = shown(fold["period"], fold["period"] ** 2 / np.ptp(fit["x"]) / 10, 3)
        title = f"{legible(fold['species'], 12)} {fold['index']}: period {period}"
        title += f", probability {fold['probability']:.2f}"
        label(axes, "fraction of the period", legible(about.get("y", "y"), 24), title)
    for axes in panels[len(folds) :]:
        axes.remove()
    _legend(figure, panels[0])
    return figure
