"""Block reversible jumps in compiled code: many steps for the cost of one call.

A chain visits blocks in random order (`blocks.py`). In a visit, up to K of the block's individuals
take a run of steps (`steps.h`) on the block's own data, which may be compressed (`compression.py`),
and one test corrects for that. The whole walk is reversible for its frame's Gaussian surrogate,
so it makes one proposal, which the true posterior accepts or rejects in torch.

Shapes: C chains, S slots, B blocks, m whitened numbers.
"""

import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from samsara_torch.families.signals.analysis.chart import SignalChart
from samsara_torch.families.signals.filters.base import typical
from samsara_torch.families.signals.model.frames import Frame, Pointwise
from samsara_torch.families.signals.model.likelihood import likelihood_of
from samsara_torch.families.signals.moves import blocks, compression, grid, mixture
from samsara_torch.families.signals.moves.tracing import Traced, shared_values, trace
from samsara_torch.model.deadline import overdue
from samsara_torch.model.model import Model
from samsara_torch.model.society import Society
from samsara_torch.model.state import State
from samsara_torch.native import threads
from samsara_torch.native.routines import Routine, defined, routine, text

_PLACES = 8
"""K, the individuals that a visit can hold. A step's algebra grows as K^3."""
_MOST_COORDINATES = 16
"""The most coordinates in a shape: a step's matrices are on the stack and grow as its square."""
_PER_INDIVIDUAL = 1.5
"""Extra visits, per individual, to a block whose count is not its usual one."""
_FILES = "walk.h", "proposal.h", "steps.h", "visits.c"
"""The C source, in order."""
_WORTH_A_BASIS = 0.15
"""A block of long data is compressed if it gets this many visits with refits per event."""
_BASIS_NUMBERS = 2**25
"""Numbers in all reduced bases (about 128 MiB). The most visited blocks come first."""
_COMPRESSED_STEPS = 80
"""Steps in a visit to a compressed block: they cost little beside the projection."""
_CALL_COST = 2e7
"""The Python overhead of an event. Costs count numbers computed, as `chart.cost` does."""
_TEST_COST = 6
"""The cost per individual, in templates, of the accept test in torch."""
_STEP_COST = 12_000
"""The cost of a step's algebra."""
_WHITENING_COST = 30
"""Per point of a template under correlated noise, where each must wait for the one before."""
_SERIES = 3
"""Evaluations of an individual's basis in a step with a refit."""
_TRIAL_VISITS = 8
"""In the walk on which the two builds are compared. In a long one, rounding would part them."""
_EVEN = 1.01
"""A reduced basis needs noise weights that are uniform to within this ratio."""


def suits(model: Model, chart: SignalChart) -> bool:
    """Whether the species of `chart` has a template and a noise that the walk can take."""
    likelihood = likelihood_of(model)
    return (
        0 < chart.subspace.size == len(chart.linear)
        and chart.location in (None, *chart.periods)
        and 0 < len(chart.shape) <= _MOST_COORDINATES
        and likelihood.signal_term(chart.species.name).formula.fusable
        and likelihood.has_pointwise()
    )


def build(model: Model, chart: SignalChart, frame: Frame) -> "Walk | None":
    """The compiled walk for the species of `frame`, if it `suits` and can be traced."""
    data = likelihood_of(model).pointwise(frame)
    traced = trace(model, chart, frame.term) if suits(model, chart) else None
    if data is None or traced is None:
        return None
    size, half = len(chart.shape), len(chart.shape) / 2
    constants: dict[str, float] = {"K": _PLACES, "AXIS": chart.axis, "CELLS": blocks.CELLS}
    constants |= {"BINS": grid.BINS, "LANES": compression.LANES, "FREEDOM": mixture.freedom(size)}
    constants["PER_INDIVIDUAL"] = _PER_INDIVIDUAL
    constants["SPHERE"] = 2 * math.pi**half / math.gamma(half)  # the area of the unit sphere
    files = "".join(text(Path(__file__).with_name(name)) for name in _FILES)
    noise = data.covariance
    constants |= {"CORRELATED": int(noise is not None), "DENSE": int(bool(noise and noise.dense))}
    built = routine(
        traced.source + (noise.filter.source(1) if noise else "") + defined(constants) + files
    )
    return Walk(model, chart, traced, built, frame, data) if built else None


class Walk:
    def __init__(
        self,
        model: Model,
        chart: SignalChart,
        traced: Traced,
        built: Routine,
        frame: Frame,
        data: Pointwise,
    ) -> None:
        self.model, self.traced, self.routine, self.term = model, traced, built, frame.term
        self.chart = chart
        self.blocks = blocks.Blocks(chart, frame.term.width)
        self.logarithmic = bool(chart.coordinates.logarithmic[chart.shape[chart.axis]])
        self.points, self.covariance = self._points(data), data.covariance
        self.bases: dict[tuple[int, int], compression.Basis | None] = {}
        self.tables: tuple[object, dict[str, Any]] = None, {}

    def agrees(self, society: Society) -> bool:
        return self.traced.agrees(society)

    def _points(self, data: Pointwise) -> Tensor:
        """The range [B, 2] of the data points that each block's templates can touch."""
        edges = self.blocks.edges.exp() if self.logarithmic else self.blocks.edges
        # A point to spare on each side covers any difference in rounding.
        ends = torch.arange(2, device=edges.device)
        first = torch.searchsorted(data.x, edges) + 2 * ends - 1 - data.window // 2
        return first.clamp(0, len(data.x) - data.window) + ends * data.window

    def compressed(self, frame: Frame, schedule: blocks.Schedule, old: Tensor | None) -> Tensor:
        """For each block [B], the log2 of the SNR that its basis serves, or -1 for no basis."""
        data, weight = likelihood_of(self.model).pointwise(frame), frame.whitening.weight
        visits = schedule["visits"] * (1 - schedule["plain"])
        found = torch.full_like(visits, -1, dtype=torch.long)
        if (
            data is None
            or data.covariance is not None
            or not (data.integrated and self.chart.whole)
            or not compression.SHORTEST <= self.term.width <= compression.LONGEST
            or (weight is not None and weight[0].max() > _EVEN * weight[0, data.used].min())
        ):
            return found
        values = frame.society[self.term.name].values[frame.chain]
        along = self.chart.shapes(values)[..., self.chart.axis]
        snr, wanted = frame.power().sqrt(), []
        most = _BASIS_NUMBERS // (compression.USUAL_RANK * self.term.width)
        for index in visits[: self.blocks.runs].argsort(descending=True)[:most].tolist():
            if visits[index] < _WORTH_A_BASIS:
                break
            low, high = self.blocks.edges[index]
            loudest = float(snr.where((along >= low) & (along < high), 1).max().clamp(min=4))
            level = max(math.ceil(math.log2(loudest)), -1 if old is None else int(old[index]))
            wanted.append((index, level))
        shared = typical(self.model).globals
        bases = threads.each(lambda key: not overdue() and self._basis(data, *key, shared), wanted)
        for (index, level), basis in zip(wanted, bases, strict=True):
            found[index] = level if basis else -1
        self.bases = {key: x for key, x in self.bases.items() if not x or found[key[0]] == key[1]}
        return found

    def share(self, schedule: blocks.Schedule, count: float, chains: int) -> float:
        """The share of the scheduled visits that costs as much as the rest of an event."""
        cost, usual, whole = self.chart.cost, schedule["usual"], schedule["compressed"] < 0
        if self.covariance:
            cost += _WHITENING_COST * self.term.width
        steps, plain = self._steps(schedule, whole)
        # Half of the plain steps are deaths, and an empty block allows few of the others.
        series = plain / 2 + (1 - plain) * torch.where(usual > 0, _SERIES, 1 / _SERIES)
        held = usual.clamp(1, _PLACES)
        step = series * (held * _STEP_COST / _SERIES + whole * cost * len(self.chart.linear))
        visits = schedule["visits"] + _PER_INDIVIDUAL * schedule["unusual"]
        work = visits @ (steps * step + 3 * cost * held)
        return (_CALL_COST / chains + _TEST_COST * cost * count) / float(work)

    def _steps(self, schedule: blocks.Schedule, whole: Tensor) -> tuple[Tensor, Tensor]:
        """A visit's steps [B], and the share that are plain, where `whole` blocks have no basis."""
        return schedule["steps"].where(whole, _COMPRESSED_STEPS), schedule["plain"].where(whole, 0)

    def _basis(
        self, data: Pointwise, index: int, level: int, shared: dict[str, Tensor]
    ) -> compression.Basis | None:
        if (index, level) not in self.bases:
            ends = self.blocks.edges[index].clamp(*self.chart.extent[:, self.chart.axis])
            found = compression.basis(self.chart, self.term, data, ends, 2.0**level, shared)
            self.bases[index, level] = found
        return self.bases[index, level]

    def prepare(self, tuned: dict[str, Any], frame: Frame) -> dict[str, Any]:
        """The arguments that change only when the move adapts."""
        if self.tables[0] is tuned["schedule"]:
            return self.tables[1]
        chart, proposal, schedule = self.chart, tuned["mixture"], tuned["schedule"]
        data, broad = likelihood_of(self.model).pointwise(frame), proposal["grid"]
        assert data is not None
        basis, bases = torch.full_like(schedule["usual"], -1), list[compression.Basis]()
        shared = typical(self.model).globals
        for index in (schedule["compressed"] >= 0).nonzero()[:, 0].tolist():
            # A run resumed on another machine may round differently and get none.
            if found := self._basis(data, index, int(schedule["compressed"][index]), shared):
                basis[index] = len(bases)
                bases.append(found)
        components = torch.searchsorted(
            proposal["mean"][:, chart.axis].contiguous(), self.blocks.edges
        )
        low, high = chart.subspace.bounds
        angles, limits = chart.shape_coordinates, chart.species.limits.clone()
        limits[:, chart.linear] = limits.new_tensor([[-math.inf], [math.inf]])
        lengths = [self.term.width // data.window * int(self.points.diff().max())]
        tables = {
            "k": self.traced.constants.to(data.x.device),
            **{key: getattr(data, key).contiguous() for key in ("x", "scale", "slopes", "follow")},
            "n": len(data.x),
            "window": data.window,
            "background": len(data.slopes),
            "integrated": data.integrated,
            "logarithmic": self.logarithmic,
            "mean": chart.subspace.mean,
            "precision": chart.subspace.precision,
            "floor": low if 0 < 2 * low < high else 0,  # lifting would overshoot a narrow prior
            "widths": chart.shape_widths,
            "period": angles.period.where(angles.periodic, 0),
            "origin": angles.low,
            "limits": limits,
            "components": len(proposal["mean"]),
            "centres": proposal["mean"],
            "factors": proposal["factor"],
            "inverses": proposal["inverse"],
            "heights": proposal["level"].exp(),
            "weights": pad(proposal["weights"].cumsum(1), (1, 0)),
            "grid_shares": data.x.new_tensor(mixture.GRID_SHARES),
            **{f"grid_{key}": broad[key] for key in ("low", "width", "cells", "stride")},
            "grid": broad["cumulative"],
            "within": broad["within"],
            "blocks": len(self.blocks.edges),
            "runs": self.blocks.runs,
            "longest": max(lengths + [len(one.series) for one in bases]),
            "low": self.blocks.low,
            "cell": self.blocks.cell,
            "edges": self.blocks.edges,
            "visits": pad(schedule["visits"].cumsum(0), (1, 0)),
            "usual": schedule["usual"],
            **dict(zip(("steps", "plain"), self._steps(schedule, basis < 0), strict=True)),
            "ranges": torch.stack([components, self.blocks.cell_ranges(broad), self.points], 1),
            "basis": basis,
            **compression.packed(bases, data.x),
        }
        self.tables, self.used = (schedule, tables), data.used.double()
        self.trial = {"length": _TRIAL_VISITS / float(schedule["visits"].sum())}
        return tables

    def _noise(self, frame: Frame) -> dict[str, Any]:
        """Each chain's covariance, or empty arrays for none."""
        own, none = frame.whitening.parameters, frame.residual[:0]
        if self.covariance is None:
            own = dict.fromkeys(("gaps", "blocks", "diagonal", "scales", "shocks", "axes"), none)
            given = own | {"order": none.long()}
        else:
            given = self.covariance.filter.arguments(own) | {"axes": own["axes"]}
        flat = own["axes"].shape[1] if self.covariance else 0
        arrays = {**given, "root": own.get("root", none), "flat": flat}
        return {f"noise_{key}": x for key, x in arrays.items()}

    def run(
        self, tuned: dict[str, Any], state: State, frame: Frame, length: Tensor
    ) -> tuple[Society, Tensor]:
        """The societies after `length` times the usual walk, and the surrogate's gains [C]."""
        chart, society, tables = self.chart, state.society, self.prepare(tuned, frame)
        population, table = society[self.term.name], chart.species.count_table
        values, alive = (
            x.clone(memory_format=torch.contiguous_format)
            for x in (population.values, population.alive)
        )
        shapes = chart.shapes(values)
        counts = torch.arange(population.slots + 1, device=society.device)
        weight = self.used if frame.whitening.weight is None else frame.whitening.weight * self.used
        gain, shift = society.new_zeros(), society.new_zeros(tables["background"])
        self.routine(
            self.trial,
            **tables,
            **self._noise(frame),
            rows=society.size,
            slots=population.slots,
            length=length * tuned["usual_length"],
            log_counts=table[counts.clamp(max=len(table) - 1)] + (counts + 1).double().lgamma(),
            weight=weight,
            weight_step=weight.shape[-1] * (weight.ndim > 1),
            level=weight.amax(-1).expand(society.size),
            globals=shared_values(society).shape[1],
            shared=shared_values(society),
            chosen=state.among(torch.ones_like(alive[:, 0])),
            beta=state.beta,
            residual=frame.without(alive).residual,
            shapes=shapes,
            coefficients=chart.subspace.coefficients(values),
            values=values,
            alive=alive,
            order=shapes[..., chart.axis].where(alive, math.inf).argsort(dim=1, stable=True),
            gain=gain,
            shift=shift,
        )
        new = society.replace(self.term.name, population.like(values, alive))
        return new if tables["integrated"] else frame.shifted(new, shift), gain
