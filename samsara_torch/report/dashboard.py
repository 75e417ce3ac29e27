"""TensorBoard, live during the run. Steps are generations after warm-up."""

from __future__ import annotations

import logging
import math
import re
import textwrap
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from samsara_torch.diagnostics.autocorrelation import autocorrelation
from samsara_torch.model.draws import Draws
from samsara_torch.model.randomness import borrowed
from samsara_torch.model.society import GLOBALS
from samsara_torch.report import figures
from samsara_torch.report.recent import Recent
from samsara_torch.report.tensorboard_file import EventFile, scalar_tag
from samsara_torch.results.result import Result
from samsara_torch.results.summary import as_text
from samsara_torch.settings import as_yaml
from samsara_torch.storage.ownership import DASHBOARD
from samsara_torch.storage.trees import Tree

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CHAINS = 3
"""Chains whose traces are shown."""
POINTS = 128
"""Trace points for each doubling of the run's length."""
LAGS = (1, 4, 16, 64)
"""In stored draws."""
COUNTS = 6
"""The most probable counts, whose p(N) is followed as a scalar."""
PHASES = ("searching", "adapting", "settling", "sampling")

log = logging.getLogger("samsara_torch")


@dataclass
class _Pace:
    """When a recurring job is due.

    It waits until sampling has earned its last `cost` at its `share` of the time, and until the
    run has grown by the factor `growth`, so that the files grow as the log of the run's length.
    """

    share: float
    growth: float
    cost: float  # in seconds; a guess until it has been measured
    generation: int = 0
    seconds: float | None = None

    def due(self, generation: int, seconds: float) -> bool:
        if self.seconds is None:
            self.seconds = seconds
        earned = self.share * (seconds - self.seconds)
        return earned >= self.cost and generation >= self.growth * self.generation

    @contextmanager
    def timed(self, generation: int, seconds: float) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.cost = time.perf_counter() - started
        self.generation, self.seconds = generation, seconds


class Dashboard:
    """Writes to `folder`/tensorboard, or nowhere if `folder` is None.

    `generation` is where the run starts or resumes. After any failure the dashboard warns once
    and does no more.
    """

    def __init__(
        self, folder: Path | None, config: dict[str, Any], header: Tree, generation: int
    ) -> None:
        self._file: EventFile | None = None
        self._thin, self._chains = header["thin"], min(CHAINS, header["chains"])
        self._species = [name for name in header["model"]["species"] if name != GLOBALS]
        self._names = ["log-posterior", *(f"count of {name}" for name in self._species)]
        self._traces = [
            f"trace of {name}/chain {i}" for name in self._names for i in range(self._chains)
        ]
        self._moves: list[str] = []
        for name, move in header["labels"]:
            tag = f"acceptance/{move} of {name}"
            while tag in self._moves:
                tag += "'"
            self._moves.append(tag)
        self._points: list[tuple[float, np.ndarray, np.ndarray]] = []  # time, generations, values
        self._written = 0  # how many of those
        self._numbers = _Pace(share=0.015, growth=1.02, cost=0.0)
        # The first pictures also pay for importing Matplotlib.
        self._pictures = _Pace(share=0.03, growth=1.2, cost=1.0 + 0.3 * len(self._species))
        self._verdict_at, self._converged = 0, False
        self._events, self._seconds = 0, 0.0
        if folder is not None:
            with self._guard():
                self._file = file = EventFile(folder / DASHBOARD, generation)
                file.string(
                    generation, "custom_scalars__config__", "custom_scalars", self._layout()
                )
                file.string(generation, "config", "text", _verbatim(as_yaml(config)))
                file.flush()

    def warming(self, found: dict[str, Any]) -> None:
        """Show a block of warm-up. Its steps are its own generations."""
        if (file := self._file) is None:
            return
        with self._guard():
            step = found["generations"]
            values = {
                "warm-up/phase": PHASES.index(found["phase"]),
                "warm-up/best log-posterior": found["best_log_posterior"],
                "warm-up/modes found": found["modes"] or 0,
            }
            file.scalars(step, values)
            file.flush()

    def trace(self, draws: Draws) -> None:
        """Keep the points of a block that the traces show, ever fewer as the run goes on."""
        if self._file is None:
            return
        index = draws.generations // self._thin
        stride = 2 ** np.log2(np.maximum(1, index // POINTS)).astype(np.int64)
        kept = index % stride == 0
        if kept.any():
            series = [draws.log_posterior, *map(draws.counts, self._species)]
            values = np.concatenate([x[: self._chains, kept] for x in series])
            self._points.append((time.time(), draws.generations[kept], values))

    def update(
        self,
        generation: int,
        seconds: float,
        summary: Callable[[], dict[str, Any]],
        recent: Recent,
        derive: Callable[[], Tree],
    ) -> None:
        """Write whatever is due after `seconds` of sampling. Called after every block."""
        if (file := self._file) is None or not recent:
            return
        with self._guard():
            if self._numbers.due(generation, seconds):
                with self._numbers.timed(generation, seconds):
                    self._write_numbers(file, summary(), autocorrelation(*recent.series()), recent)
            if self._pictures.due(generation, seconds):
                # The clock decides when this happens, so a curve that draws random numbers must
                # leave no mark on the generator.
                with self._pictures.timed(generation, seconds), borrowed():
                    acf = autocorrelation(*recent.series())
                    self._write_pictures(file, summary(), acf, derive()["curves"])

    def finish(self, result: Result, recent: Recent) -> None:
        """Write the final values, which rest on the whole run. May follow `close`."""
        if (file := self._file) is None:
            return
        with self._guard():
            summary = result.summary
            if result.draws:
                acf = result.autocorrelation()
                self._write_numbers(file, summary, acf, recent)
                self._write_pictures(file, summary, acf, result.reconstructions)
            else:
                self._write_verdict(file, summary)
                file.flush()

    def close(self) -> None:
        """Write the trace points that are still waiting."""
        if (file := self._file) is not None:
            with self._guard():
                self._write_traces(file)
                file.flush()

    @contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # the draws matter more than the view of them
            self._file = None
            log.warning("The dashboard has stopped (%s). The run goes on without it.", error)

    def _write_traces(self, file: EventFile) -> None:
        for when, generations, values in self._points[self._written :]:
            for generation, row in zip(generations.tolist(), values.T.tolist(), strict=True):
                file.scalars(generation, dict(zip(self._traces, row, strict=True)), when)
        self._written = len(self._points)

    def _write_numbers(
        self, file: EventFile, summary: dict[str, Any], acf: np.ndarray, recent: Recent
    ) -> None:
        self._write_traces(file)
        step, values = summary["generations"], _convergence(summary)
        for name, entry in summary["species"].items():
            mean, error, p = entry["mean_count"], entry["mean_count_error"] or 0.0, entry["count"]
            values[f"mean count of {name}/estimate"] = mean
            values[f"mean count of {name}/minus 2 errors"] = mean - 2 * error
            values[f"mean count of {name}/plus 2 errors"] = mean + 2 * error
            for count in sorted(p, key=p.get, reverse=True)[:COUNTS]:
                values[f"probability of count of {name}/N = {count}"] = p[count]
            counts = np.array([int(count) for count in p])
            mass = np.bincount(counts - counts.min(), list(p.values()))
            edges = np.arange(counts.min(), counts.max() + 2) - 0.5
            file.histogram(step, f"posterior/count of {name}", mass, edges)
        for tag, move in zip(self._moves, summary["moves"], strict=True):
            if move["move"] != "death":  # a move that warm-up has given no time shows as zero
                values[tag] = move["accepted"] / max(1, move["tried"])
        for lag in LAGS:
            if 2 * lag < len(acf):
                values[f"autocorrelation of log-posterior/lag {lag * self._thin}"] = acf[lag]
        if recent and (waits := recent.series()[1]).any():
            values["waiting time/mean"], values["waiting time/longest"] = waits.mean(), waits.max()
            mass, edges = np.histogram(np.log10(waits[waits > 0]), 30)
            file.histogram(step, "waiting time/log10", mass / mass.sum(), edges)
        events, seconds = summary["events"], summary["sampling_seconds"]
        if events == self._events:  # the final values, straight after a live update
            self._events, self._seconds = 0, 0.0
        if seconds > self._seconds:
            values["speed/events per second"] = (events - self._events) / (seconds - self._seconds)
            values["speed/share spent monitoring"] = summary["monitoring_seconds"] / seconds
        self._events, self._seconds = events, seconds
        file.scalars(step, values)
        changed = summary["converged"] != self._converged
        if summary["stopped_by"] or changed or step >= 1.5 * self._verdict_at:
            self._write_verdict(file, summary)
        file.flush()

    def _write_verdict(self, file: EventFile, summary: dict[str, Any]) -> None:
        self._verdict_at, self._converged = summary["generations"], summary["converged"]
        file.string(self._verdict_at, "verdict", "text", _verbatim(as_text(summary)))

    def _write_pictures(
        self, file: EventFile, summary: dict[str, Any], acf: np.ndarray, curves: Tree
    ) -> None:
        pictures = {
            f"reconstruction of {name}": partial(figures.reconstruction_figure, name, curve)
            for name, curve in curves.items()
        }
        if self._points:
            _, generations, values = zip(*self._points, strict=True)
            traces = np.concatenate(values, 1).reshape(len(self._names), self._chains, -1)
            steps = np.concatenate(generations)
            pictures["traces"] = partial(figures.traces_figure, steps, traces, self._names)
        for name, entry in summary["species"].items():
            pictures[f"p(N) of {name}"] = partial(_count_figure, name, entry)
        functions = {"log-posterior": acf}
        pictures["autocorrelation"] = partial(figures.autocorrelation_figure, functions, self._thin)

        def png(name: str) -> bytes:
            figure = pictures[name]()
            if not summary["converged"]:
                figures.mark_unconverged(figure)
            # A card is some 330 pixels wide, where the text of a full-size figure is a blur.
            figure.set_size_inches(4.4, 0.8 * figure.get_figheight())
            dpi = 150 if name.startswith("reconstruction") else 75  # worth seeing at full size
            return figures.as_png(figure, dpi)

        for name in pictures:
            file.image(summary["generations"], f"figures/{name}", png(name))
        file.flush()

    def _layout(self) -> bytes:
        from tensorboard.plugins.custom_scalar.layout_pb2 import Layout

        def chart(title: str, *tags: str, prefix: str = "") -> Tree:
            patterns = [f"^{re.escape(scalar_tag(tag))}$" for tag in tags]
            patterns += [f"^{re.escape(scalar_tag(prefix))}\\d+$"] if prefix else []
            return {"title": title, "multiline": {"tag": patterns}}

        answers = []
        for name in self._species:
            ends = {"value": "estimate", "lower": "minus 2 errors", "upper": "plus 2 errors"}
            series = {key: scalar_tag(f"mean count of {name}/{end}") for key, end in ends.items()}
            answers += [
                {"title": f"Mean count of {name}, ± 2 errors", "margin": {"series": [series]}},
                chart(
                    f"p(N) of {name}, a line for each N",
                    prefix=f"probability of count of {name}/N = ",
                ),
            ]
        lags = ", ".join(str(lag * self._thin) for lag in LAGS)
        categories = {
            "0. Is it warming up?": [
                chart("Phase: 0 search, 1 adapt, 2 settle, 3 sample", "warm-up/phase"),
                chart("Best log-posterior", "warm-up/best log-posterior"),
                chart("Modes found", "warm-up/modes found"),
            ],
            "1. Has it converged?": [
                chart("Converged (1 is yes)", "convergence/converged"),
                chart("Largest R-hat (should approach 1)", "convergence/largest R-hat"),
                chart("Smallest ESS (should grow)", "convergence/smallest ESS"),
            ],
            "2. How many are there?": answers,
            # A run has one colour, so chains drawn in one chart could not be told apart.
            "3. Do the chains look alike?": [
                chart(tag.removeprefix("trace of ").replace("/chain ", ", chain "), tag)
                for tag in self._traces
            ],
            "4. Are moves accepted?": [
                chart(f"Accepted: {tag.removeprefix('acceptance/')}", tag)
                for tag in self._moves
                if not tag.startswith("acceptance/death of ")
            ],
            "5. How fast is it?": [
                chart(
                    f"Log-posterior autocorrelation, lags {lags}",
                    prefix="autocorrelation of log-posterior/lag ",
                ),
                chart("Events per second", "speed/events per second"),
                chart("Share of time spent monitoring", "speed/share spent monitoring"),
                chart(
                    "Waiting time, mean and longest", "waiting time/mean", "waiting time/longest"
                ),
            ],
        }
        layout = [{"title": title, "chart": charts} for title, charts in categories.items()]
        return Layout(category=layout).SerializeToString()


def _count_figure(name: str, entry: dict[str, Any]) -> Figure:
    figure = figures.new_figure(6.4, 3.6)
    p, errors = (
        {int(count): value or 0.0 for count, value in entry[key].items()}
        for key in ("count", "count_error")
    )
    figures.draw_count_posterior(figure.subplots(), p, errors, f"Count of {figures.legible(name)}")
    return figure


def _convergence(summary: dict[str, Any]) -> dict[str, float]:
    moving = {label: d for label, d in summary["diagnostics"].items() if not d["constant"]}
    # The summary holds null for an infinite R-hat.
    rhat = {f"R-hat/{label}": d["rhat"] or math.inf for label, d in moving.items()}
    ess = {f"ESS/{label}": d["ess"] or 0.0 for label, d in moving.items()}
    values = {"convergence/converged": float(summary["converged"]), **rhat, **ess}
    if moving:
        values["convergence/largest R-hat"] = max(rhat.values())
        values["convergence/smallest ESS"] = min(ess.values())
    return values


def _verbatim(text: str) -> bytes:
    """A Markdown code block, in which names stay text. Such a block does not wrap by itself."""
    lines = [part for line in text.splitlines() for part in textwrap.wrap(line, 100) or [""]]
    return "\n".join(f"    {line}" for line in lines).encode(errors="replace")
