"""Long walks of the sources that last, on a few dozen numbers in place of the data.

A walk is reversible for the likelihood in a band's basis, so one test with the real templates
corrects for that. As in `local_turnover`, a band that has its usual count is visited with a fixed
probability, which is part of the walk's target.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from samsara_torch.families.signals import bands
from samsara_torch.families.signals.compiled_sweep import CompiledSweep
from samsara_torch.families.signals.patch_source import Walker, least_amplitude, walker
from samsara_torch.families.signals.patch_steps import IN_BANDS
from samsara_torch.families.signals.redraw import BlendRedraw
from samsara_torch.families.signals.sweep import FisherSweep
from samsara_torch.model.state import State
from samsara_torch.proposals.base import WarmupSamples
from samsara_torch.proposals.split import SplitMerge

_MOST = 6
"""Individuals that a band can hold and still be walked."""
_NUMBERS = 2**25
"""In all the bases, which is 128 MiB. The bands with the most sources are served first."""
_LONE, _DOUBT = 0.36, 3.0
"""A lone source's attention, and so many times the share of the societies where it is not alone."""
_GENTLE = 0.5
"""The share of the steps at a fixed count that nudge amplitudes and phases, not redraw them."""
_THOROUGH = 0.8
"""The share of the lasting sources that must have bands for an event to renew the species."""
_SHARE = 0.85
"""Of its own rate, if every lasting source has a band. The moves that it supplants get the rest."""

Key = tuple[float, ...]
"""A band's two ends in widths, and the SNR that its basis serves."""


class _Band(NamedTuple):
    key: Key
    usual: int
    attention: float
    suited: Tensor  # [D] the mean shape


class BandTurnover(CompiledSweep):
    """Births, deaths, splits, merges and refits about each lasting source, on compressed data.

    It needs the CPU and a C compiler.

    Args:
        visits: How many walks one event makes in a band that needs them all.
        steps: How many steps each takes.
        rate: How often it is tried, relative to the other moves.
    """

    supplants = FisherSweep, BlendRedraw, SplitMerge

    def __init__(self, visits: int = 5, steps: int = 24, rate: float = 1.0) -> None:
        super().__init__(rate)
        self.visits, self.steps = visits, steps

    def setup(self) -> None:
        super().setup()
        self.require_whole("visits", self.visits)
        self.require_whole("steps", self.steps)
        self.width = float(self.chart.widths[self.chart.shape][self.chart.axis])
        self.least = float(least_amplitude(self.chart))
        self.bases: dict[Key, bands.Basis | None] = {}
        self.packed: tuple[list[Key], dict[str, Any]] = [], {}

    def build(self) -> Walker | None:
        return walker(self.model, self.chart, self.term, "band_walk.c", _MOST, IN_BANDS)

    def demand(self, share: float) -> float:
        return _SHARE * self.tuned.get("served", 0.0)

    def is_thorough(self) -> bool:
        return self.tuned.get("served", 0.0) >= _THOROUGH

    def _keys(self) -> list[Key]:
        return [tuple(key) for key in self.tuned["keys"].tolist()] if self.tuned else []

    def _basis(self, key: Key) -> bands.Basis | None:
        if key not in self.bases:
            ends = self.width * torch.tensor(key[:2], dtype=torch.float64)
            self.bases[key] = bands.basis(self.model, self.chart, self.term, ends, key[2])
        return self.bases[key]

    def adapt(self, samples: WarmupSamples | None, state: State) -> None:
        if not self.walker(state):
            return
        found, kept, numbers = self._survey(samples, state), list[_Band](), 0
        for band in sorted(found, key=lambda band: -band.usual):
            if numbers < _NUMBERS and band.usual < _MOST and (basis := self._basis(band.key)):
                kept.append(band)
                numbers += basis.series.numel()
        self.bases = {band.key: self.bases[band.key] for band in found if band.key in self.bases}
        self.tuned = {}
        if kept:
            served, wanted = (sum(max(1, band.usual) for band in x) for x in (kept, found))
            self.tuned = {
                "keys": torch.tensor([band.key for band in kept], dtype=torch.float64),
                "usual": torch.tensor([band.usual for band in kept]),
                "attention": torch.tensor([band.attention for band in kept], dtype=torch.float64),
                "suited": torch.stack([band.suited for band in kept]),
                "served": served / wanted,
            }
            self._packed()  # now, or each of the processes that share the chains would

    def _survey(self, samples: WarmupSamples | None, state: State) -> list[_Band]:
        chart, population = self.chart, state.society[self.species.name]
        present = population.alive & (state.beta == state.beta.max())[:, None]
        values, society = population.values[present], present.nonzero()[:, 0]
        now, snr = chart.places(values)[:, chart.axis], state.cache[self.term.key].norm(dim=2)
        if samples is not None:
            values, society = samples.values, samples.society
        labels, society = society.unique(return_inverse=True)
        shapes, found = chart.forward(values)[:, chart.shape], []
        x = shapes[:, chart.axis] / self.width
        for low, high in bands.lasting(x, len(labels)):
            loudest = max([1.0, *snr[present][(now > low) & (now <= high)].tolist()])
            # A basis is dear, so one that nearly fits is kept.
            near = (k for k in self._keys() if max(abs(k[0] - low), abs(k[1] - high)) <= 1)
            key = next((k for k in near if loudest <= 2 * k[2]), (low, high, loudest))
            inside = (x > key[0]) & (x <= key[1])
            counts = society[inside].bincount(minlength=len(labels))
            usual = int(counts.mode().values)
            attention = _LONE + _DOUBT * float((counts != 1).double().mean())
            found.append(_Band(key, usual, min(1.0, attention), shapes[inside].mean(0)))
        return found

    def _packed(self) -> dict[str, Any]:
        """The bands as `band_walk.c` takes them."""
        if self.packed[0] != (keys := self._keys()):
            # On another machine, rounding may leave a resumed run without one.
            found = [self._basis(key) or bands.blind(self.term) for key in keys]
            series, nodes, maps = zip(*found, strict=True)
            packed = {
                "bands": len(keys),
                "edges": self.width * self.tuned["keys"][:, :2],
                "largest": max(map(len, series)),
                "ranks": torch.tensor([len(x) for x in series]),
                "points": torch.tensor([len(x) for x in nodes]),
                "bases": torch.cat(series),
                "nodes": torch.cat(nodes),
                "maps": torch.cat([x.flatten() for x in maps]),
            }
            self.packed = keys, packed
        return self.packed[1]

    def arguments(self, state: State) -> dict[str, Any]:
        chart, values = self.chart, self.members(state.society)
        return {
            **self._packed(),
            **{key: self.tuned[key] for key in ("usual", "attention", "suited")},
            "visits": self.visits,
            "steps": self.steps,
            "column": chart.axis,
            "least": self.least,
            "gentle": _GENTLE,
            "shapes": chart.forward(values).index_select(2, chart.shape),
            "coefficients": chart.coefficients(values)[0].contiguous(),
        }
