"""Births and deaths of a whole population at once, where its individuals do not interact.

The N individuals are joined by M - N ghosts from the birth density h, and which of all M are real
is drawn again. A set of n has the probability P(n) / C(M, n) times the product of their
prior * likelihood / h. It is proposed with each individual in or out by its own odds, which leaves
only the factor in n to the accept step.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from samsara_torch.model.likelihood import IndependentLikelihood
from samsara_torch.model.model import Model
from samsara_torch.model.skipping import needed
from samsara_torch.model.society import Society, select
from samsara_torch.model.species import Species
from samsara_torch.model.state import State
from samsara_torch.proposals.base import Birth, Harvest, Sweep, Swept
from samsara_torch.proposals.births import PriorBirth

_BEYOND = 2
"""M is so much more than any count that warm-up has seen."""


def obstacle(model: Model, species: Species) -> str | None:
    """Why `species` cannot be renewed, if there is a reason."""
    if type(model.likelihood) is not IndependentLikelihood or model.joint_prior is not None:
        return "it needs an IndependentLikelihood and no joint prior"
    if species.simplex:
        return "its weights tie its individuals together"
    return "its count is fixed" if species.count.fixed else None


class Renewal(Sweep):
    """Draws a population afresh from among its members and a batch of newcomers.

    Args:
        rate: How often it is tried, relative to the other moves.
    """

    moves_discrete = reshapes = wholesale = True
    compilable = False  # it has few operations, on large tensors

    def setup(self) -> None:
        reason = obstacle(self.model, self.species)
        self.require(reason is None, reason or "")
        assert isinstance(self.model.likelihood, IndependentLikelihood)
        self.likelihood = self.model.likelihood
        self.birth: Birth = PriorBirth().bind(self.model, self.species)

    def meet(self, birth: Birth) -> None:
        if birth.independent:
            self.birth = birth

    def demand(self, share: float) -> float:
        return 1.0

    def adapt(self, harvest: Harvest | None, state: State) -> None:
        counts, prior = state.society[self.species.name].count, self.species.count
        seen = counts if harvest is None else torch.cat([counts, harvest.count])
        size = min(int(seen.max()) + _BEYOND, prior.maximum or len(prior.table) - 2)
        n = torch.arange(size + 1).to(state.beta)
        logs = self.species.count_table[: size + 1] + (n + 1).lgamma() + (size - n + 1).lgamma()
        usual = min(round(float(counts.double().mean())), size - 1)
        slope = (logs[usual + 1] - logs[usual]).nan_to_num(0, 0, 0)
        self.tuned = {"size": size, "slope": slope, "left": logs - slope * n}

    def room(self) -> dict[str, int]:
        return {self.species.name: self.tuned.get("size", 0)}

    def sweep(self, state: State, chosen: Tensor, tuning: Tensor | None) -> Swept:
        society, name, tuned = state.society, self.species.name, self.tuned
        if not tuned:
            return Swept(society[name].values, chosen & False, chosen & False, state.cache, society)
        size, whole = tuned["size"], society[name]
        tried = chosen & (whole.count <= size)
        rows = needed(tried)
        some = society.rows(rows)
        old = some[name].resized(size)
        bare = Society({key: some[key].resized(1) for key in some})  # h needs only the globals
        ghosts = self.birth.sample(bare.repeat(size)).view_as(old.values)
        values = old.values.where(old.alive[..., None], ghosts)
        log_prior = self.species.prior.log_prob(values, some)
        # The likelihood is never shown an individual that the prior rules out.
        possible = log_prior > -math.inf
        values = values.where(possible[..., None], self.species.example)
        terms = self.likelihood.terms_of(name, values, possible)
        log_odds = torch.addcmul(log_prior, terms, state.beta[rows, None])
        log_odds = log_odds - self.birth.log_prob(values, some) + tuned["slope"]
        # Written so that a NaN is kept, and stops the run at the next step.
        alive = possible & ~(torch.rand_like(log_odds) >= log_odds.sigmoid())
        gain = tuned["left"][alive.sum(1)] - tuned["left"][old.count]
        kept = tried[rows] & (some.rand().log() < gain)

        def put(into: Tensor, new: Tensor) -> Tensor:
            return into.index_copy(0, rows, select(kept, new, into.index_select(0, rows)))

        new = old.like(values, alive).resized(whole.slots)
        new = whole.like(put(whole.values, new.values), put(whole.alive, new.alive))
        cache, key = state.cache, f"terms/{name}"
        if key in cache:
            terms = put(cache[key], pad(terms.where(alive, 0), (0, whole.slots - size)))
            cache = cache | {key: terms, "total": cache["total"] + (terms - cache[key]).sum(1)}
        accepted = put(torch.zeros_like(tried), kept)
        return Swept(new.values, tried, accepted, cache, society.replace(name, new))
