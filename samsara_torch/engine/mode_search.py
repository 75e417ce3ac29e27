"""Warm-up's searches for the modes, and its restarts of chains that lag behind them.

Nothing here is a move. It acts in warm-up only, whose draws are discarded.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from samsara_torch.engine.cost import cost_factor
from samsara_torch.engine.options import Options
from samsara_torch.engine.start import starting_society
from samsara_torch.model.deadline import optional
from samsara_torch.model.likelihood import UNKNOWN_SIZE
from samsara_torch.model.placement import place
from samsara_torch.model.society import Society
from samsara_torch.model.state import State
from samsara_torch.modes import laplace, maps
from samsara_torch.modes.search import SEARCHES, search, with_rows
from samsara_torch.proposals.plan import Plan

_RARELY = 4
"""A mode that at most this many searches reached is rare. Once none is, a mode that is as hard to
find as the hardest known one is missed in under 1% of runs."""
_RARE_WEIGHT = 0.005
"""Searching goes on while rare modes hold this share of the posterior. Less changes no answer."""
_BATCH_NUMBERS = 6 * 10**6
"""The budget for each allowed batch of searches, in evaluations times data points."""
_SIGNIFICANT = 1e-3
"""The least share of the posterior for which a mode is reported, and is given a chain."""
_LAGGING = 20
"""A chain lags if its log-likelihood is below every significant peak by this many nats, plus one
for each of that mode's parameters. A chain inside a mode is never so far down."""
_OUTDONE = 12
"""The same where a chain is compared with the median chain, which is below its own peak."""
_SCATTER = 3
"""Nats more, times the root of the number of parameters: three standard deviations of the gap."""
_PLAIN_STARTS = 4
"""Starts from the prior that are climbed too, since a search passes over a wide and low mode."""


@dataclass
class SearchProgress:
    """Every field is checkpointed."""

    batches: int = 0
    searches: int = 0
    events: int = 0  # evaluations of the model
    finished: bool = False


class ModeSearch:
    """If it is not `active`, there is no search, and chains stay where they were started.

    The modes are kept by the plan's `ModeJump`. Without one, a search only gives the starts.
    """

    def __init__(self, plan: Plan, options: Options, active: bool) -> None:
        self.plan, self.options, self.active = plan, options, active
        self.progress = SearchProgress(finished=not active)
        self.cost_factor = cost_factor(options.call_seconds)
        if plan.jump is not None and self.cost_factor > 1:
            plan.jump.cost_factor = self.cost_factor

    def run(self, society: Society, beta: Tensor) -> tuple[Society, int]:
        """One batch of searches, and its evaluations. The first gives the chains their starts."""
        progress, jump, model = self.progress, self.plan.jump, self.plan.model
        first, factor = not progress.batches, self.cost_factor
        starts = society if first else self._plain_starts(SEARCHES // factor)
        powers = beta if first else beta.max().repeat(starts.size)
        found = search(model, starts, powers, self.options.max_count, progress.batches, factor)
        society = found.starts if first else society
        events, known = found.events, max(1, len(self._significant_modes()))
        if jump is not None:
            with optional():
                if first:
                    plain = self._plain_starts(max(1, _PLAIN_STARTS // factor))
                    events += jump.add_modes(plain, searched=False)
                events += jump.add_modes(found.independent, searched=True)
        progress.batches += 1
        progress.events += events
        progress.searches += found.independent.size
        # How often a blind search ends in a mode says nothing of its weight. So if there are
        # several, the heaviest may have a far smaller basin than any that has been found.
        expected = 1 if found.blind else known
        progress.finished = self._is_done(still_finding=len(self._significant_modes()) > expected)
        return self.restart_lagging(State.of(model, society, beta), every_mode=True), events

    def _plain_starts(self, size: int) -> Society:
        """Drawn anew, so that no search repeats another."""
        host = place(self.plan.model, "cpu", torch.float64)
        return starting_society(host, size, None).to(self.options.device, self.options.dtype)

    def _is_done(self, still_finding: bool = False) -> bool:
        """Whether the budget is spent, or more searches would find nothing of weight."""
        progress, most = self.progress, self.options.searches
        size = max(UNKNOWN_SIZE * self.cost_factor, self.plan.model.likelihood.size or 0)
        spent = progress.batches >= most or progress.events * size > _BATCH_NUMBERS * most
        modes = self._modes()
        rare = laplace.seen_rarely(modes, laplace.shares(modes), _RARELY) >= _RARE_WEIGHT
        return spent or not (rare or still_finding)

    def _modes(self) -> list[laplace.Mode]:
        jump = self.plan.jump
        return maps.unpacked(jump.tuned, jump.spaces) if jump else []

    def _significant_modes(self) -> list[laplace.Mode]:
        modes = self._modes()
        pairs = zip(modes, laplace.shares(modes), strict=True)
        return [mode for mode, share in pairs if share > _SIGNIFICANT]

    def _seen_once(self) -> float:
        """The weight of the modes that one search alone reached, which estimates that missed."""
        if self.plan.jump is None:
            return 0.0
        weight = self.plan.jump.tuned.get("seen_once", 0)
        if weight and all(map(self.plan.scans, self.plan.births)):  # they find the faint ones
            weight = self.plan.jump.tuned.get("loud_seen_once", weight)
        return float(weight)

    def restart_lagging(self, state: State, every_mode: bool = False) -> Society:
        """The chains, with those that lag moved to the peak of a significant mode.

        With `every_mode`, each such mode gets a chain. If jumps then fail to join the modes, the
        chains disagree, and the verdict says so.
        """
        modes, society, jump = self._significant_modes(), state.society, self.plan.jump
        if self.options.beta < 1 or (jump is not None and not modes):
            return society
        if jump is None:
            return society if every_mode else self._restart_outdone(state)
        peaks = Society.concatenated([mode.layout.society(mode.z[None]) for mode in modes])
        model, sizes = self.plan.model, state.beta.new_tensor([m.layout.size for m in modes])
        usable = (model.log_prior(peaks) > -torch.inf).nonzero()[:, 0]  # after rounding, too
        if not len(usable):
            return society
        peaks, cold = peaks.rows(usable), (state.beta == state.beta.max()).nonzero()[:, 0]
        floor = (model.likelihood(peaks) - sizes[usable]).min() - _LAGGING
        lagging = state.cache["total"][cold] < floor
        number = int(lagging.sum())
        if every_mode and peaks.size > 1:
            number = max(number, min(peaks.size, len(cold) // 2))
        if not every_mode and 2 * number > len(cold):  # a chain has beaten all the searches
            jump.credit(len(cold) - number)
            self.progress.finished = self._is_done()
        rows = cold[lagging.to(torch.uint8).argsort(descending=True, stable=True)[:number]]
        in_turn = torch.arange(number, device=rows.device) % peaks.size
        return with_rows(society, rows, peaks.rows(in_turn))

    def _restart_outdone(self, state: State) -> Society:
        """With no map of the modes: chains that fit far worse than most go to those that do well.

        A chain with fewer individuals is allowed a worse fit for each, so a sparse mode survives.
        For those of the noise, the prior's charge is known.
        """
        cold, society = (state.beta == state.beta.max()).nonzero()[:, 0], state.society
        model = self.plan.model
        fit = (state.cache["total"] - model.family.price(model, state))[cold]
        priced = [species.name for species in model.likelihood.own_species]
        shortfall, size = 0 * state.beta[cold], 0.0
        for name in (name for name in society if name not in priced):
            count = society[name].count[cold]
            shortfall += (count.median() - count).clamp(min=0)
            size += float(count.median()) * len(society[name].names)
        lagging = fit < fit.median() - _OUTDONE - _SCATTER * size**0.5 - _LAGGING * shortfall
        if not lagging.any():
            return society
        good = cold[fit >= fit.median()]
        return with_rows(society, cold[lagging], society.rows(good[: int(lagging.sum())]))

    def findings(self) -> dict[str, Any]:
        return {
            "searches": self.progress.searches,
            "search_events": self.progress.events,
            "modes": len(self._significant_modes()) if self.plan.jump else None,
            "seen_once": self._seen_once(),
        }
