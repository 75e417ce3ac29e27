"""Parallel tempering along the batch axis.

With T temperatures and C chains there are T * C rows; rows c, C + c, 2C + c, ... form ladder c.
A swap exchanges temperatures, not states, so no cache moves.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from samsara_torch.engine.chains import Chains, Record
from samsara_torch.engine.evolver import Evolver
from samsara_torch.model.state import HOTTEST
from samsara_torch.proposals.accept import metropolis

SWAP_EVERY = 5
"""Generations between swaps. A swap costs two tables of rates, about as much as a step."""
_FIRST_RATIO = 0.3
"""The ratio of neighbouring powers at first. It is a guess, which warm-up then corrects."""


class Ladder:
    """Inverse temperatures from `coldest` down to `hottest`, and the evidence that they give.

    A ladder that ends at zero reaches the prior, which the evidence needs.
    """

    def __init__(
        self, temperatures: int, chains: int, coldest: float, hottest: float, like: Tensor
    ) -> None:
        self.size, self.chains, self.reaches_prior = temperatures, chains, hottest == 0
        betas = coldest * np.geomspace(1, hottest or _FIRST_RATIO**temperatures, temperatures)
        if temperatures > 1:
            betas[-1] = hottest
        self.tuned = {"betas": like.new_tensor(betas).clamp(min=HOTTEST)}
        self.reset()

    def reset(self) -> None:
        """Forget the swaps and likelihoods seen so far."""
        betas = self.tuned["betas"]
        sums = betas.new_full((2, self.size, self.chains), -math.inf)
        self.tuned = {"betas": betas, "swaps": betas.new_zeros((2, self.size - 1)), "sums": sums}

    def start(self) -> Tensor:
        """`order` [T, C]: the position within its ladder of the row at each temperature."""
        rungs = torch.arange(self.size, device=self.tuned["betas"].device)
        return rungs[:, None].repeat(1, self.chains)

    def rows(self, order: Tensor) -> Tensor:
        """The row at each temperature of each ladder, [T, C]."""
        return order * self.chains + torch.arange(self.chains, device=order.device)

    def beta(self, order: Tensor) -> Tensor:
        """Each row's inverse temperature, [T * C]."""
        betas = self.tuned["betas"][:, None].expand_as(order)
        return (
            torch.empty_like(betas, memory_format=torch.contiguous_format)
            .scatter(0, order, betas)
            .flatten()
        )

    def swap(
        self, evolver: Evolver, chains: Chains, order: Tensor, parity: int, active: Tensor
    ) -> tuple[Chains, Tensor]:
        """Offer a swap to temperatures (parity, parity + 1), (parity + 2, parity + 3), ...

        Only ladders that were `active` [T * C] in the step just taken swap.
        At a fixed generation a chain is distributed as p * (total rate), not as p, so the total
        rates at both temperatures enter the acceptance.
        """
        lower = torch.arange(parity, self.size - 1, 2, device=order.device)
        partner = torch.arange(self.size, device=order.device)
        partner = partner.scatter(0, lower, lower + 1).scatter(0, lower + 1, lower)
        state, removals = evolver.survey(chains)
        other = replace(state, beta=self.beta(order[partner]))
        gain = (
            (other.beta - state.beta) * state.cache["total"]
            + evolver.log_rates(other, removals).logsumexp(1)
            - evolver.log_rates(state, removals).logsumexp(1)
        )
        rows = self.rows(order)
        log_ratio, ready = gain[rows[lower]] + gain[rows[lower + 1]], active[: self.chains]
        accepted = metropolis(log_ratio) & ready
        moved = torch.zeros_like(order, dtype=torch.bool)
        moved = moved.index_copy(0, lower, accepted).index_copy(0, lower + 1, accepted)
        order = torch.where(moved, order[partner], order)
        chance = log_ratio.clamp(max=0).exp().nan_to_num(0)
        counted = torch.stack([chance * ready, ready.expand_as(chance).to(chance.dtype)]).sum(2)
        self.tuned["swaps"] = self.tuned["swaps"].index_add(1, lower, counted)
        return replace(chains, state=replace(state, beta=self.beta(order))), order

    def observe(self, record: Record, order: Tensor) -> None:
        """Add one generation to the stepping-stone sums."""
        rows, betas = self.rows(order), self.tuned["betas"]
        gaps = -betas.diff(prepend=betas[:1])[:, None]
        log_weight = torch.where(record.active, record.weight.log(), -math.inf)[rows]
        terms = torch.stack([log_weight + gaps * record.log_likelihood[rows], log_weight])
        self.tuned["sums"] = torch.logaddexp(self.tuned["sums"], terms)

    def swap_rates(self) -> list[float]:
        accepted, offered = self.tuned["swaps"]
        return (accepted / offered.clamp(min=1)).tolist()

    def adapt(self) -> None:
        """Respace the ladder so that all neighbours reject equally often (Syed et al. 2022)."""
        if self.size > 2:
            logs = self.tuned["betas"].log().cpu().numpy().copy()
            if self.reaches_prior:
                logs[-1] = logs[-2] - 5  # a finite value for log 0, while interpolating
            # -log(acceptance) keeps growing with the gap where the rejection rate has saturated.
            gaps = np.sqrt(-np.log(np.clip(self.swap_rates(), 1e-6, 0.99)))
            barrier = np.concatenate([[0], gaps.cumsum()])
            inner = np.exp(np.interp(np.linspace(0, barrier[-1], self.size), barrier, logs))[1:-1]
            betas = self.tuned["betas"]
            self.tuned["betas"] = torch.cat([betas[:1], betas.new_tensor(inner), betas[-1:]])

    def log_evidence(self) -> tuple[float, float | None]:
        """The stepping-stone estimate, and its jackknife error if there are several ladders."""
        sums = self.tuned["sums"].double()
        pooled = sums.logsumexp(2)
        estimate = float((pooled[0] - pooled[1]).sum())
        if self.chains == 1:
            return estimate, None
        rest = (-(sums - pooled[..., None]).expm1()).clamp(min=1e-300).log()
        scatter = float((rest[0] - rest[1]).sum(0).std(correction=0))
        return estimate, scatter * (self.chains - 1) ** 0.5
