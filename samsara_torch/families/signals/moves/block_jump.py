"""The block reversible jump: new shapes from the mixture proposal, and then linear parameters.

Shapes: C chains, S slots, P parameters, D coordinates of a shape, G components of the mixture.
"""

import math
from typing import Any

import torch
from torch import Tensor

from samsara_torch.families.signals.analysis.chart import chart_of
from samsara_torch.families.signals.filters.peaks import filter_of
from samsara_torch.families.signals.model.frames import Frame
from samsara_torch.families.signals.model.likelihood import likelihood_of
from samsara_torch.families.signals.moves import mixture, surrogate, walk
from samsara_torch.families.signals.moves.sweep import FisherSweep
from samsara_torch.model.skipping import compiled, in_turn, needed
from samsara_torch.model.society import Edit, select
from samsara_torch.model.state import State
from samsara_torch.proposals.base import Mutation, Proposal, WarmupSamples, categorical
from samsara_torch.proposals.split import SplitMerge
from samsara_torch.proposals.step_size import adapt_step_size

_ACCEPTANCE = 0.5
"""Compiled walks are shortened until the true posterior accepts this share."""
_SHORTEST = 0.01
"""A walk's least length, as a share of the usual one."""
_THOROUGH = 0.25
"""From this length on, a walk replaces `FisherSweep` and `SplitMerge`."""
_EFFORTS = (2.0, 20.0)
"""A walk's cost relative to the torch code around it: the first and least, and the most."""
_AUTOCORRELATION = 1.5
"""Warm-up lengthens walks until this many draws make an independent one. More would be wasted."""
_GROWTH = (0.8, 2.5)
"""The range of the factor by which it does so after a round, whose measurement is rough."""
_JUMPS = 0.2
"""In torch, the share of jumps: steps that keep the count."""
_SAME_SHAPE = 0.15
"""The share of jumps that redraw only the linear parameters."""
_REACH = 8.0
"""Beyond this many resolutions, the chance of a jump falls with the square of its length."""
_STEEPNESS = 4
"""The odds of being offered death fall with this power of a loud source's SNR."""
_SPARED = 0.1
"""The odds that no source is offered death, so deaths of loud ones are seldom evaluated."""
_HOPELESS = 15.0
"""A jump is skipped if its forward and reverse log densities differ by this much."""


class BlockJump(Mutation):
    """Births, deaths and jumps of signals, with their linear parameters drawn to fit the data.

    Warm-up learns where sources are, and where the residual matches a template. Where the template
    can be compiled, an event is a long walk, with splits, merges and refits of neighbours too.
    Otherwise it is one step in torch.

    Args:
        length: Multiplies the number of steps in a compiled walk.
        rate: How often it is tried, relative to the other moves.
    """

    seldom_accepted = True  # rightly so, where the data leave no room for a faint source
    fitter: mixture.MixtureFitter | None = None

    def __init__(self, length: float = 1.0, rate: float = 1.0) -> None:
        super().__init__(rate)
        self.length = length

    def setup(self) -> None:
        surrogate.require_signal(self)
        valid = isinstance(self.length, int | float) and 0 < self.length < math.inf
        self.require(valid, f"length must be a positive number, not {self.length!r}")
        self.chart = chart_of(self.model, self.species)
        self.require(bool(self.chart.periods), "it needs a parameter besides amplitude and phase")
        self.tuned = {"approximation": {}, "length": torch.ones((), dtype=torch.float64)}

    @property
    def supplants(self) -> tuple[type, ...]:  # type: ignore[override]
        return (FisherSweep, SplitMerge) if self.is_thorough() else ()

    def is_thorough(self) -> bool:
        return "schedule" in self.tuned and bool(self.tuned["length"] >= _THOROUGH)

    def demand(self, share: float) -> float:
        return math.sqrt(share)  # an event already does more where there are more individuals

    def scans(self) -> bool:
        return bool(self.tuned.get("scans", False))

    def _frame(self, state: State) -> Frame:
        assumed = self.tuned["approximation"]
        return likelihood_of(self.model).frame(state, self.species.name, assumed)

    def _walk(self, state: State) -> walk.Walk | None:
        return compiled(
            state.beta, self, lambda: walk.build(self.model, self.chart, self._frame(state))
        )

    def adapt(self, samples: WarmupSamples | None, state: State) -> None:
        population, cold = state.society[self.species.name], surrogate.cold_chains(state)
        if samples is None:
            society, slot = population.alive[cold].nonzero().unbind(1)
            values, societies = population.values[cold[society], slot], len(cold)
        else:
            values, society = samples.values, samples.society
            societies = max(1, len(society.unique()))
        walker, tuned = self._walk(state), dict(self.tuned)
        tuned["approximation"] = surrogate.approximation(self.model, state, follow=True)
        frame = likelihood_of(self.model).frame(state, self.species.name, tuned["approximation"])
        frame = frame.rows(cold)
        self.fitter = self.fitter or mixture.MixtureFitter(filter_of(self.model, self.species))
        tuned["mixture"] = self.fitter.fitted(tuned.get("mixture"), frame, values, societies)
        tuned["scans"] = self.fitter.matched.coverage == 1
        if walker:
            old, broad = tuned.get("schedule"), tuned["mixture"]["grid"]
            schedule = walker.blocks.schedule(old, broad, values, society, frame)
            levels = walker.compressed(frame, schedule, old and old["compressed"])
            tuned["schedule"] = schedule | {"compressed": levels}
            tuned["effort"] = self._effort(samples)
            share = walker.share(tuned["schedule"], len(values) / societies, in_turn(state.beta))
            tuned["usual_length"] = tuned["effort"] * share
        self.tuned = tuned

    def _effort(self, samples: WarmupSamples | None) -> float:
        least, most = _EFFORTS
        if samples is None or "effort" not in self.tuned:
            return self.tuned.get("effort", least)
        growth = min(max(samples.autocorrelation / _AUTOCORRELATION, _GROWTH[0]), _GROWTH[1])
        return min(max(least, growth * self.tuned["effort"]), most)

    def propose(self, state: State) -> Proposal:
        society = state.society
        if "mixture" not in self.tuned:
            nothing = society.contents(self.species.name, society[self.species.name].vacancy())
            return Proposal(nothing, society.new_zeros(), society.new_zeros() > 0)
        walker = self._walk(state) if "schedule" in self.tuned else None
        if walker is None:
            return self._single_step(state)
        length = self.length * self.tuned["length"]
        new, gain = walker.run(self.tuned, state, self._frame(state), length)
        log_ratio = surrogate.log_ratio(self.species, state, new, gain)
        return Proposal(new, log_ratio, note=log_ratio > -math.inf)

    def observe(self, note: Any, tried: Tensor, accepted: Tensor) -> None:
        length = self.tuned["length"]
        self.tuned["length"] = adapt_step_size(
            length, tried & note, accepted, _ACCEPTANCE, _SHORTEST, 1
        )

    def _weights(self, shapes: Tensor, jumps: Tensor) -> tuple[Tensor, Tensor]:
        """Component weights [C, G] and the grid's share [C] in a step from `shapes` [C, D]."""
        table, axis = self.tuned["mixture"], self.chart.axis
        apart = (shapes[:, axis, None] - table["mean"][:, axis]) / self.chart.shape_widths[axis]
        near = table["weights"][mixture.JUMPS] / (1 + (apart / _REACH).square())
        births, others = mixture.GRID_SHARES
        share = births + (others - births) * jumps.to(shapes.dtype)
        return near.where(jumps[:, None], table["weights"][mixture.BIRTHS]), share

    def _single_step(self, state: State) -> Proposal:
        """A birth, a death or a jump of one individual in each chain."""
        society, species = state.society, self.species
        chart, table = self.chart, self.tuned["mixture"]
        population, uniform = society[species.name], society.rand(4)
        jumps = (uniform[:, 0] < _JUMPS) | species.count.fixed
        born, dies = ~jumps & (uniform[:, 1] < 0.5), ~jumps & (uniform[:, 1] >= 0.5)
        whole = self._frame(state)
        odds = _mortality(whole.power()) * population.alive
        odds = torch.nn.functional.pad(odds, (0, 1), value=_SPARED)
        victim = categorical(odds.cumsum(1), uniform[:, 2:3].contiguous())
        mortal = (victim[:, 0] < population.slots) & (population.count > species.count.minimum)
        victim = victim.clamp(max=population.slots - 1)
        slot = select(born, population.vacancy(), select(dies, victim, population.pick()))
        current = society.contents(species.name, slot)
        old = select(born, species.example.expand(society.size, -1), current.values[:, 0])
        valid = (born != current.alive[:, 0]) & (~dies | mortal)

        before, reshaped = chart.shapes(old), ~jumps | (uniform[:, 3] > _SAME_SHAPE)
        after = mixture.draw(table, chart, *self._weights(before, jumps))
        after = select(reshaped & ~dies, after, before)
        new = select(reshaped & ~dies, chart.with_shapes(old, after), old)
        forth = mixture.log_density(table, chart, *self._weights(before, jumps), after)
        back = mixture.log_density(table, chart, *self._weights(after, jumps), before)
        log_ratio = (back.where(~born, 0) - forth.where(~dies, 0)).where(reshaped, 0)
        # The prior cannot judge a newcomer before it has its linear parameters.
        low, high = species.limits[:, chart.shape]
        inside = ((new[:, chart.shape] >= low) & (new[:, chart.shape] <= high)).all(1)
        active = state.among(valid) & inside & log_ratio.isfinite()
        active = active & (~jumps | (log_ratio.abs() < _HOPELESS))
        new = select(active, new, old)
        log_ratio = (
            log_ratio + chart.log_shape_stretch(new) * ~dies - chart.log_shape_stretch(old) * ~born
        )

        # The linear parameters, of the old individuals and then of the new.
        wanted = torch.cat([active & ~born, active & ~dies])
        rows, both = needed(wanted), torch.cat([old, new])
        chain, own = rows % society.size, both[rows]
        frame = whole.rows(chain, own)
        gram, match = chart.subspace.products(
            frame.adding(frame.held(slot[chain])[:, 0]), own, wanted[rows]
        )
        beta = state.beta[chain, None]
        own, logs = chart.subspace.redraw(
            beta[..., None] * gram, beta * match, own, rows >= society.size
        )
        logs = torch.zeros_like(both[:, 0]).index_copy_(0, rows, logs).where(wanted, 0).view(2, -1)
        new = both.index_copy(0, rows, own)[society.size :]
        active = active & (dies | ((new >= species.limits[0]) & (new <= species.limits[1])).all(1))
        new = select(active & ~dies, new, old)

        # The chance of picking the one to die, times the `larger` count for its labellings.
        follows = "follow" in self.tuned["approximation"]
        each = whole.unwhitened(new[:, None], (active & (~dies if follows else born))[:, None])[0]
        newborn = _mortality(whole.whitening(each).square().sum(2))
        mortality, larger = (
            select(born, newborn, odds.gather(1, slot))[:, 0],
            population.count + born,
        )
        log_up = (larger * mortality / (odds.sum(1) + mortality * born)).log()
        log_ratio = log_ratio + logs[0] - logs[1] + log_up.where(born, 0) - log_up.where(dies, 0)
        log_ratio = log_ratio.where(active & log_ratio.isfinite(), -math.inf)
        edit = Edit(species.name, slot, new[:, None], ~dies[:, None])
        if not follows:
            return Proposal(edit, log_ratio, valid)
        # The linear parameters were drawn for a background that follows, so it must.
        shift = whole.shift(each[:, 0] - whole.cached[whole.chain, slot[:, 0]])
        return Proposal(whole.shifted(society.edited(edit), shift), log_ratio, valid)


def _mortality(power: Tensor) -> Tensor:
    """The odds that a source with this squared SNR is the one to be offered death."""
    return 1 / (1 + (power / (2 * mixture.FAINT)).nan_to_num(0) ** (_STEEPNESS / 2))
