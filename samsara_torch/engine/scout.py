"""Warm-up's knowledge of the modes: it sends out searches, and keeps the chains where they matter.

Nothing here is a move. It acts in warm-up only, whose draws are discarded.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from samsara_torch.engine.cost import thrift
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

_UNSEEN, _RARELY = 0.005, 4
"""Searching goes on while modes with this much of the weight have been reached at most so often.
After that, a mode that is as hard to find as the hardest known is missed under once in 100 runs."""
_BATCH_NUMBERS = 6 * 10**6
"""Each batch of searches that is allowed may spend about so many evaluations times data."""
_REAL = 1e-3
"""The least share of the weight for which a mode is counted, and is given a chain."""
_LAGGING = 20
"""A chain lags if its log-likelihood is below every real mode's peak by this, plus one for each of
that mode's parameters: far more than a chain in the mode ever is."""
_PLATEAUS = 4
"""Plain starts that are climbed too, since a search passes over a mode that is wide and low."""


@dataclass
class Tracks:
    """What the scout has done. Every field is checkpointed."""

    batches: int = 0
    searches: int = 0
    events: int = 0
    finished: bool = False


class Scout:
    """If it is not `active`, there is no search, and chains stay where they were started."""

    def __init__(self, plan: Plan, options: Options, active: bool) -> None:
        self.plan, self.options, self.active = plan, options, active
        self.tracks = Tracks(finished=not active)
        self.thrift = thrift(options.call_seconds)
        if plan.jump is not None and self.thrift > 1:
            plan.jump.thrift = self.thrift

    def _blank(self, size: int) -> Society:
        """Plain starts, drawn anew so that no search repeats another."""
        host = place(self.plan.model, "cpu", torch.float64)
        return starting_society(host, size, None).to(self.options.device, self.options.dtype)

    def search(self, society: Society, beta: Tensor) -> tuple[Society, int]:
        """One batch of searches, and its events. The first batch gives the chains their starts."""
        tracks, jump, model, options = self.tracks, self.plan.jump, self.plan.model, self.options
        if tracks.batches:
            blank = self._blank(SEARCHES // self.thrift)
            cold = beta.max().repeat(blank.size)
            found = search(
                model, blank, cold, options.max_count, tracks.batches, self.thrift, options.cores
            )
        else:
            found = search(model, society, beta, options.max_count, 0, self.thrift, options.cores)
            society = found.starts
        events, known = found.events, max(1, len(self._real_modes()))
        if jump is not None:
            with optional():
                if not tracks.batches:
                    plateaus = self._blank(max(1, _PLATEAUS // self.thrift))
                    events += jump.survey(plateaus, searched=False)
                events += jump.survey(found.independent, searched=True)
        tracks.batches, tracks.events = tracks.batches + 1, tracks.events + events
        tracks.searches += found.independent.size
        # How often a blind search ends in a mode says nothing of its weight. So if there are
        # several, the heaviest may have a far smaller basin than any that has been found.
        settled = 1 if found.blind else known
        tracks.finished = self._satisfied(still_finding=len(self._real_modes()) > settled)
        return self.gather(State.of(model, society, beta), every_mode=True), events

    def _satisfied(self, still_finding: bool = False) -> bool:
        tracks, most = self.tracks, self.options.searches
        size = max(UNKNOWN_SIZE * self.thrift, self.plan.model.likelihood.size or 0)
        spent = tracks.batches >= most or tracks.events * size > _BATCH_NUMBERS * most
        modes = self._modes()
        rare = laplace.seen_rarely(modes, laplace.shares(modes), _RARELY) >= _UNSEEN
        return spent or not (rare or still_finding)

    def _modes(self) -> list[laplace.Mode]:
        jump = self.plan.jump
        return maps.unpacked(jump.tuned, jump.spaces) if jump else []

    def _real_modes(self) -> list[laplace.Mode]:
        modes = self._modes()
        return [m for m, share in zip(modes, laplace.shares(modes), strict=True) if share > _REAL]

    def _seen_once(self) -> float:
        if self.plan.jump is None:
            return 0.0
        doubt = self.plan.jump.tuned.get("seen_once", 0)
        if doubt and all(map(self.plan.scans, self.plan.births)):
            doubt = self.plan.jump.tuned.get("loud_seen_once", doubt)
        return float(doubt)

    def gather(self, state: State, every_mode: bool = False) -> Society:
        """The chains, with those that lag put on a real mode's peak; and one on `every_mode`.

        If jumps then fail to join the modes, the chains disagree, and the verdict says so.
        """
        modes, society, jump = self._real_modes(), state.society, self.plan.jump
        if jump is None or not modes or self.options.beta < 1:
            return society
        peaks = Society.concatenated([mode.layout.society(mode.z[None]) for mode in modes])
        model, sizes = self.plan.model, state.beta.new_tensor([m.layout.size for m in modes])
        usable = (model.log_prior(peaks) > -torch.inf).nonzero()[:, 0]  # after rounding, too
        if not len(usable):
            return society
        peaks, cold = peaks.rows(usable), (state.beta == state.beta.max()).nonzero()[:, 0]
        floor = (model.likelihood(peaks) - sizes[usable]).min() - _LAGGING
        lagging = state.cache["total"][cold] < floor
        order = lagging.to(torch.uint8).argsort(descending=True, stable=True)
        number = max(
            int(lagging.sum()), every_mode * (peaks.size > 1) * min(peaks.size, len(cold) // 2)
        )
        rows = cold[order[:number]]
        if not every_mode and 2 * number > len(cold):  # a chain has beaten all the searches
            jump.credit(len(cold) - number)
            self.tracks.finished = self._satisfied()
        return with_rows(
            society, rows, peaks.rows(torch.arange(number, device=rows.device) % peaks.size)
        )

    def findings(self) -> dict[str, Any]:
        return {
            "searches": self.tracks.searches,
            "search_events": self.tracks.events,
            "modes": len(self._real_modes()) if self.plan.jump else None,
            "seen_once": self._seen_once(),
        }
