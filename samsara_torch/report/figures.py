"""Figures drawn from plain arrays, shared by the plots and the dashboard.

Matplotlib is imported on first use, and pyplot never, so its figures and backend stay the user's.
"""

from __future__ import annotations

import io
import math
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import combinations
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from samsara_torch.diagnostics.autocorrelation import correlation_length

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

T = TypeVar("T")

DARK = "#0b4f8a"
MEDIUM = "#6aa9d8"
LIGHT = "#c3ddf0"
GREY = "#777777"
# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9")
TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
"""For any text that holds a user's name."""
_POINTS = 10_000
"""A longer series is drawn by its envelope."""
_PIXELS = 300
"""Along each side of a map."""
_NARROW = 1e-2
"""A range below this share of its values, as dates have, gets its ticks written in full."""
_LARGEST_DATE = 1e11
"""The largest values that are written so. It is above any time in seconds."""


def new_figure(width: float, height: float, automatic: bool = True) -> Figure:
    from matplotlib.figure import Figure

    figure = Figure((width, height))
    figure.set_layout_engine("constrained" if automatic else "none")
    # A notebook cannot otherwise show a figure until pyplot has been used.
    vars(figure)["_repr_png_"] = partial(as_png, figure, 100)
    return figure


def mark_unconverged(figure: Figure) -> Figure:
    box = {"facecolor": "white", "edgecolor": COLOURS[4], "alpha": 0.9, "pad": 2}
    figure.text(
        0.99,
        0.985,
        "NOT CONVERGED",
        color=COLOURS[4],
        ha="right",
        va="top",
        fontsize=9,
        weight="bold",
        bbox=box,
    )
    return figure


def as_png(figure: Figure, dpi: int = 130, comment: str | None = None) -> bytes:
    """The figure as a PNG file. `savefig` would draw it twice."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    buffer, canvas, usual = io.BytesIO(), figure.canvas, figure.dpi
    try:
        figure.set_dpi(dpi)
        FigureCanvasAgg(figure).print_png(
            buffer, metadata={"Comment": comment}, pil_kwargs={"compress_level": 3}
        )
    finally:
        figure.set_canvas(canvas)
        figure.set_dpi(usual)
    return buffer.getvalue()


def legible(name: str, length: int = 40) -> str:
    """`name` cut in the middle to `length`, with code points for characters that no font has."""
    from matplotlib import font_manager, rcParams

    if not (name.isascii() and name.isprintable()):
        fonts = [
            font_manager.get_font(
                font_manager.findfont(font_manager.FontProperties(family=[family]))
            )
            for family in rcParams["font.family"]
        ]
        name = "".join(
            c
            if c.isprintable() and any(font.get_char_index(ord(c)) for font in fonts)
            else ascii(c)[1:-1]
            for c in name
        )
    half = (length - 1) // 2
    return name if len(name) <= length else f"{name[:half]}…{name[-half:]}"


def label(axes: Axes, x: str = "", y: str = "", title: str = "") -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9)
    axes.set_xlabel(x, fontsize=10, **TEXT)
    axes.set_ylabel(y, fontsize=10, **TEXT)
    axes.set_title(title, fontsize=11, loc="left", **TEXT)


def notice(text: str) -> Figure:
    """A figure of `text` alone, for a plot with nothing to show."""
    figure = new_figure(6.4, 1.6, automatic=False)
    figure.text(0.5, 0.5, text, ha="center", va="center", color=GREY, **TEXT)
    return figure


def exponent(size: float, span: float = math.inf) -> int:
    """The power of ten to take out of numbers of this size; 0 if they read well as they are.

    Those that `span` a small part of their size, as dates do, need their digits in any case.
    """
    largest = _LARGEST_DATE if span < _NARROW * size else 1e5
    return 0 if size == 0 or 1e-2 <= size < largest else math.floor(math.log10(size))


def full_ticks(axis: Any) -> None:
    """Write out the ticks of a narrow range, which Matplotlib would give as offsets."""
    from matplotlib.ticker import MaxNLocator, ScalarFormatter

    low, high = axis.get_data_interval()
    size = max(abs(low), abs(high))
    if 0 < high - low < _NARROW * size and not exponent(size, high - low):
        formatter = ScalarFormatter(useOffset=False)
        formatter.set_scientific(False)
        axis.set_major_formatter(formatter)
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))  # few, since they are long


def whole_ticks(axis: Any) -> None:
    from matplotlib.ticker import MaxNLocator, StrMethodFormatter

    axis.set_major_locator(MaxNLocator(7, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))


def draw_count_posterior(
    axes: Axes, posterior: Mapping[int, float], errors: Mapping[int, float], title: str
) -> None:
    counts, p = list(posterior), list(posterior.values())
    few = max(counts) - min(counts) < 60
    axes.bar(counts, p, 0.8 if few else 1.0, color=MEDIUM)
    spread = [errors[count] for count in counts]
    axes.errorbar(counts, p, spread, fmt="none", color=DARK, lw=1 if few else 0.4, capsize=2 * few)
    axes.set_xlim(max(-0.7, min(counts) - 1.5), max(counts) + 1.5)
    axes.set_ylim(bottom=0)
    whole_ticks(axes.xaxis)
    label(axes, "count N", "p(N) ± Monte Carlo error", title)


def traces_figure(generations: np.ndarray, traces: np.ndarray, names: Sequence[str]) -> Figure:
    """A panel for each of `traces` [names, chains, points], with a colour for each chain."""
    figure = new_figure(6.4, 1.0 + 1.6 * len(names))
    panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for axes, name, chains in zip(panels, names, traces, strict=True):
        for trace, colour in zip(chains, COLOURS, strict=False):
            axes.plot(generations, trace, color=colour, lw=0.7, alpha=0.85)
        if (chains == np.rint(chains)).all():
            whole_ticks(axes.yaxis)
        else:
            full_ticks(axes.yaxis)
        label(axes, "generation" if axes is panels[-1] else "", title=legible(name))
    whole_ticks(panels[-1].xaxis)
    return figure


def autocorrelation_figure(functions: Mapping[str, np.ndarray], thin: int) -> Figure:
    """Each of `functions`, given by lag in draws, with its fifth zero marked."""
    figure = new_figure(6.4, 3.6)
    axes = figure.subplots()
    zeros = {name: correlation_length(acf) for name, acf in functions.items()}
    # The last lags rest on few pairs, so they are shown only as far as a fifth zero needs them.
    end = max(max(10, round(1.3 * (zeros[n] or 0.4 * len(acf)))) for n, acf in functions.items())
    axes.axhline(0, color=GREY, lw=0.6)
    for i, (name, acf) in enumerate(functions.items()):
        colour, zero = COLOURS[i % len(COLOURS)], zeros[name]
        if not acf[1:].any():
            note = "constant" if len(acf) > 1 else "one draw"
        elif zero is None:
            note = "fewer than five zeros"
        else:
            note = f"fifth zero at {zero * thin:,}"
            axes.axvline(zero * thin, ymax=0.55, color=colour, lw=0.8, ls=":")
        shown = acf[: end + 1]
        text = f"{legible(name)} ({note})"
        axes.plot(np.arange(len(shown)) * thin, shown, color=colour, lw=1.3, label=text)
    for entry in axes.legend(frameon=False, fontsize=9, loc="upper right").get_texts():
        entry.set(**TEXT)
    axes.set_xlim(left=0)
    whole_ticks(axes.xaxis)
    label(axes, "lag (generations)", "autocorrelation", "Autocorrelation")
    return figure


def placed(x: np.ndarray, scale: Sequence[float] | None) -> np.ndarray:
    """`x`, in Matplotlib's own numbers if it holds dates on a `scale` as in `Table.dates`."""
    if scale is None:
        return x
    from matplotlib import dates

    return (scale[0] + scale[1] * x) / 86400 + dates.date2num(np.datetime64("1970-01-01"))


def x_ticks(axes: Axes, scale: Sequence[float] | None) -> None:
    """For values that were `placed`."""
    if scale is None:
        full_ticks(axes.xaxis)
        return
    from matplotlib import dates

    locator = dates.AutoDateLocator()
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def reconstruction_figure(name: str, curve: Mapping[str, Any]) -> Figure:
    """A curve's median and bands over its data; for a series, the residuals below."""
    if curve["x"].ndim > 1:
        return _maps_figure(name, curve)
    order = np.argsort(curve["x"])
    if curve.get("averaged"):  # a run of release 1 does not say
        return _mean_figure(name, curve["x"][order], curve["mean"][order], curve["label"])
    x, data = curve["x"][order], curve["data"]
    lines = {k: curve[k][order] for k in ("low_90", "high_90", "low_68", "high_68", "median")}
    title, series = (
        f"Reconstruction of {legible(name)}",
        data is not None and not curve["histogram"],
    )
    figure = new_figure(7.2, 5.0 if series else 3.8)
    if series:
        top, bottom = figure.subplots(2, sharex=True, height_ratios=[2, 1])
        lines["data"] = data[order]
        # Beside a loud signal the noise and the bands are thinner than a line; here they show.
        residuals = {key: line - lines["median"] for key, line in lines.items()}
        label(bottom, legible(curve["label"]), "residual" + _draw(bottom, x, residuals))
        label(top, "", legible(name, 24) + _draw(top, x, lines), title)
        figure.align_ylabels()
    else:
        top, bars = figure.subplots(), None
        if data is not None and data.size:
            edges = _bin_edges(data, x[0], x[-1])
            density = np.histogram(data, edges)[0] / (data.size * np.diff(edges))
            bars = density * curve["scale"], edges
        unit = _draw(top, x, lines, bars)
        label(top, legible(curve["label"]), legible(name, 24) + unit, title)
    # Outside the axes, since the data may be anywhere inside them.
    entries = top.get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=4, frameon=False, markerscale=2.5)
    return figure


def _mean_figure(name: str, x: np.ndarray, mean: np.ndarray, axis: str) -> Figure:
    figure = new_figure(7.2, 3.2)
    axes = figure.subplots()
    axes.fill_between(x, mean, step="mid", facecolor=MEDIUM, edgecolor=DARK, lw=0.8)
    axes.margins(x=0.01)
    axes.set_ylim(bottom=min(0, mean.min()))
    full_ticks(axes.xaxis)
    label(axes, legible(axis), "posterior mean", f"Density of {legible(name)}")
    return figure


def _maps_figure(name: str, curve: Mapping[str, Any]) -> Figure:
    """A column for each statistic. Three axes are shown by a row for each middle plane."""
    from scipy.spatial import KDTree

    x, size = curve["x"], curve["x"].shape[1]
    titles = {"mean": "mean", "spread": "standard deviation", "low_90": "5%", "high_90": "95%"}
    keys = ["mean"] if curve["averaged"] else list(titles)
    names = curve["label"].split(", ")
    names = [legible(each, 20) for each in (names if len(names) == size else "xyz"[:size])]
    planes = list(combinations(range(size), 2))
    rows, columns = {1: (1, 1), 3: (1, 3), 4: (2, 2), 12: (3, 4)}[len(planes) * len(keys)]
    figure = new_figure(0.8 + 3.9 * columns, 0.5 + 3.2 * rows)
    panels = figure.subplots(rows, columns, squeeze=False).reshape(len(planes), len(keys))
    # Each pixel shows the nearest point, which suits a regular grid and scattered points alike.
    low, span = x.min(0), np.where(np.ptp(x, axis=0) > 0, np.ptp(x, axis=0), 1)
    tree, unit = KDTree((x - low) / span), np.linspace(0, 1, _PIXELS)
    values = np.concatenate([curve[key] for key in keys if key != "spread"])
    for (i, j), row in zip(planes, panels, strict=True):
        pixels = np.full((_PIXELS, _PIXELS, size), 0.5)
        pixels[..., i], pixels[..., j] = np.meshgrid(unit, unit)
        nearest = tree.query(pixels)[1]
        cut = "".join(f", {names[k]} = {low[k] + span[k] / 2:.4g}" for k in {*range(size)} - {i, j})
        for key, axes in zip(keys, row, strict=True):
            positive = key == "spread" or curve["averaged"]
            scale = curve[key] if positive else values
            image = axes.imshow(
                curve[key][nearest],
                "magma_r" if positive else "viridis",
                origin="lower",
                extent=(low[i], low[i] + span[i], low[j], low[j] + span[j]),
                aspect="equal" if 1 / 3 < span[i] / span[j] < 3 else "auto",
                vmin=0 if positive else np.nanmin(scale),
                vmax=np.nanmax(scale),
            )
            figure.colorbar(image, ax=axes).ax.tick_params(labelsize=9)
            label(axes, names[i], names[j], titles[key] + cut)
    kind = "Density" if curve["averaged"] else "Reconstruction"
    figure.suptitle(f"{kind} of {legible(name)}", x=0.02, ha="left", fontsize=12, **TEXT)
    return figure


def _draw(
    axes: Axes,
    x: np.ndarray,
    lines: Mapping[str, np.ndarray],
    bars: tuple[np.ndarray, np.ndarray] | None = None,
) -> str:
    """Draw data, bands and median, and return the unit to add to the label."""
    finite = np.concatenate([y[np.isfinite(y)] for y in lines.values()])
    power = exponent(np.abs(finite).max(), np.ptp(finite)) if finite.size else 0
    unit = 10.0**power
    y = {key: line / unit for key, line in lines.items()}
    if len(x) > _POINTS:
        # Each stretch keeps its two extremes, so that no spike is lost.
        starts = np.linspace(0, len(x), _POINTS // 2, endpoint=False).astype(int)
        x = np.repeat(x[starts], 2)
        for key, line in y.items():
            low, high = np.fmin.reduceat(line, starts), np.fmax.reduceat(line, starts)
            pair = {"low": (low, low), "high": (high, high)}.get(key.split("_")[0], (low, high))
            y[key] = np.stack(pair, 1).ravel()
    if bars is not None:
        axes.stairs(bars[0] / unit, bars[1], fill=True, color="#dddddd", label="data", zorder=0)
        axes.stairs(bars[0] / unit, bars[1], color="#999999", lw=0.5, zorder=0)
    if "data" in y:
        size = 4 if len(x) < 400 else 2
        axes.plot(x, y["data"], ".", color="#999999", ms=size, mew=0, label="data", zorder=0)
    axes.fill_between(x, y["low_90"], y["high_90"], color=MEDIUM, alpha=0.45, lw=0, label="90%")
    axes.fill_between(x, y["low_68"], y["high_68"], color=COLOURS[0], alpha=0.5, lw=0, label="68%")
    axes.plot(x, y["median"], color=DARK, lw=1 if len(x) < 2000 else 0.6, label="median")
    axes.margins(x=0.01)
    full_ticks(axes.xaxis)
    full_ticks(axes.yaxis)
    return f" / 1e{power}" if power else ""


def _bin_edges(data: np.ndarray, low: float, high: float) -> np.ndarray:
    """Edges for the points between `low` and `high`."""
    points = data[(data >= low) & (data <= high)]
    values = np.unique(points)
    bins = int(np.clip(2.5 * math.sqrt(len(points)), 8, 150))
    if len(values) < 2:
        return np.histogram_bin_edges(points, bins, (low, high))
    span, grain = values[-1] - values[0], np.diff(values).min()
    if span < 2000 * grain and np.allclose(
        ((values - values[0]) / grain + 0.5) % 1, 0.5, atol=0.01
    ):
        # Rounded data need whole numbers of grains per bin, or the bars show a false comb.
        width = grain * max(1, round(span / bins / grain))
        return values[0] - grain / 2 + width * np.arange((span + grain / 2) // width + 2)
    return np.linspace(values[0], values[-1], bins + 1)
