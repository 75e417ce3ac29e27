"""Whole sweeps of a mixture in one column, its count and its hyperparameter included.

The sweeps are in `telescope.c`. A component is its weight, its mean and its variance.
"""

import math
from pathlib import Path

import torch
from torch import Tensor

from samsara_torch.families.mixtures import hierarchy
from samsara_torch.families.mixtures.gibbs import BlockedGibbs
from samsara_torch.families.mixtures.likelihood import GaussianMixture
from samsara_torch.families.mixtures.species import MixtureSpecies
from samsara_torch.model.skipping import compiled, idle, in_turn
from samsara_torch.model.society import GLOBALS, Population, Society
from samsara_torch.model.state import State
from samsara_torch.native.routines import Routine, routine, text
from samsara_torch.proposals.base import Kernel, Outcome, WarmupSamples
from samsara_torch.proposals.mutations import GaussianMutation, WeightExchange

_BEYOND = 4
"""The move reaches counts this much larger than any that warm-up has seen."""
_MOST_SWEEPS = 16
"""The most sweeps in an event, by default."""
_POINTS_PER_EVENT = 120_000
"""Points times chains that an event sweeps, to outweigh its fixed cost. Warm-up uses half."""
_OVERHEAD = 100
"""The fixed cost of one chain's sweep, in points."""


class Telescope(Kernel):
    """Splits, merges, births and deaths, and then a Gibbs sweep in which the count is drawn too.

    The splits are Richardson & Green's (1997), with the points' components summed over. Newcomers
    come from the prior, but with a weight as small as the data leave room for. The points are then
    allocated, and the count is drawn given the components that hold any, as in `Recount`.
    It suits a `NormalInverseWishart` prior; or a normal one on the mean and an inverse gamma one on
    the variance, whose rate may be a global with a gamma prior. It is compiled, and does nothing
    without a C compiler or in single precision; the other default moves then take its share.

    Args:
        sweeps: How many one event makes. By default, as many as outweigh its fixed costs.
        splits: The splits or merges that are proposed in each, and as many births or deaths.
        rate: How often it is tried, relative to the other moves.
    """

    moves_weights = follows_beta = True
    supplants = (BlockedGibbs, GaussianMutation, WeightExchange)
    species: MixtureSpecies

    def __init__(self, sweeps: int | None = None, splits: int = 2, rate: float = 1.0) -> None:
        super().__init__(rate)
        self.sweeps, self.splits = sweeps, splits

    def setup(self) -> None:
        self.require_whole("sweeps", 1 if self.sweeps is None else self.sweeps)
        self.require_whole("splits", self.splits)
        prior, likelihood = hierarchy.hierarchy_of(self.model, self.species), self.model.likelihood
        self.require(prior is not None, hierarchy.NEEDS)
        assert prior is not None and isinstance(likelihood, GaussianMixture)
        self.prior, self.alpha = prior, float(self.species.alpha[0])
        self.points, self.origin = likelihood.centred[0], float(likelihood.centre)
        self.blur = float(likelihood.blur)
        self.level = math.log(prior.kappa / (2 * math.pi)) / 2 - math.lgamma(prior.shape)
        self.smallness = math.sqrt(len(self.points))  # a newcomer's weight is Beta(1, this + k)
        self.tuned["most"] = 0

    def demand(self, share: float) -> float:
        return float(self.tuned.get("compiled", False))

    def _routine(self, state: State) -> Routine | None:
        return compiled(state.beta, self, lambda: routine(text(Path(__file__).with_suffix(".c"))))

    def adapt(self, samples: WarmupSamples | None, state: State) -> None:
        self.tuned["compiled"] = self._routine(state) is not None
        counts = state.society[self.species.name].count if samples is None else samples.count
        allowed = self.species.count.maximum or len(self.species.count_table) - 2
        self.tuned["most"] = min(int(counts.max()) + _BEYOND, allowed)

    def room(self) -> dict[str, int]:
        return {self.species.name: self.tuned["most"]}

    def step(self, state: State, active: Tensor, tuning: Tensor | None = None) -> Outcome:
        built = self._routine(state)
        if built is None or idle(active):
            return Outcome(state, active & False, active & False)
        society, prior, n = state.society, self.prior, len(self.points)
        old = society[self.species.name]
        values, alive, rate, total = (
            x.clone(memory_format=torch.contiguous_format)
            for x in (old.values, old.alive, prior.rates(society), state.cache["total"])
        )
        enough = round(
            _POINTS_PER_EVENT / (in_turn(active) * (n + _OVERHEAD) * (1 + (tuning is not None)))
        )
        built(
            trial={"sweeps": 1},
            rows=society.size,
            slots=old.slots,
            n=n,
            sweeps=self.sweeps or min(max(1, enough), _MOST_SWEEPS),
            splits=self.splits,
            most=self._most(old.slots),
            tied=prior.tied,
            rate_varies=prior.rate is None,
            origin=self.origin,
            alpha=self.alpha,
            centre=prior.centre,
            kappa=prior.kappa,
            shape=prior.shape,
            hyper_shape=prior.hyper[0],
            hyper_rate=prior.hyper[1],
            level=self.level,
            smallness=self.smallness,
            blur=self.blur,
            points=self.points,
            beta=state.beta,
            count_table=self.species.count_table,
            chances=self._chances(old.slots, state.beta[0]),
            chosen=active,
            values=values,
            alive=alive,
            rate=rate,
            total=total,
        )
        cache = state.cache | {"total": total, "stale": state.cache["stale"] | active}
        new = self._with(society, old.like(values, alive), rate)
        return Outcome(self.updated(state, new, active, cache), active, active)

    def _with(self, society: Society, population: Population, rate: Tensor) -> Society:
        new = society.replace(self.species.name, population)
        if self.prior.rate is not None:
            return new
        return new.replace(GLOBALS, new[GLOBALS].like(rate[:, None], new[GLOBALS].alive))

    def _most(self, slots: int) -> int:
        return min(self.tuned["most"], slots)

    def _chances(self, slots: int, beta: Tensor) -> Tensor:
        """Cumulative, of each count [slots + 1, most] given how many components hold a point."""
        k = torch.arange(1, max(1, self._most(slots)) + 1, device=beta.device)
        empty = (k - torch.arange(slots + 1, device=beta.device)[:, None]).to(beta.dtype)
        logs = self.species.count_table[k] + (empty[0] + 1).lgamma() - (empty + 1).lgamma()
        logs = logs + empty * math.lgamma(self.alpha)
        logs = logs - (self.alpha * empty[0] + beta * len(self.points)).lgamma()
        return logs.where(empty >= 0, -math.inf).softmax(1).nan_to_num(1.0).cumsum(1)
