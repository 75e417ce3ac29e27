"""Births, deaths and replacements among many newcomers at once.

Beside the N individuals, a Poisson process of intensity K h gives a pool of newcomers. Given them
all, which are in the society is a discrete problem, whose odds follow from the templates' products.
Gibbs steps redraw that on the `stand_in`, and those left out are forgotten. An individual that h
seldom proposes then lives up to K times less long. Shapes: C chains, S slots, M = S + pool.
"""

import math

import torch
from torch import Tensor

from samsara_torch.families.signals import geometry, stand_in
from samsara_torch.families.signals.events import Leap, Leapt
from samsara_torch.model.model import Model
from samsara_torch.model.skipping import needed
from samsara_torch.model.society import Population, Society, take
from samsara_torch.model.species import Species
from samsara_torch.model.state import State
from samsara_torch.proposals.base import Birth, WarmupSamples, categorical
from samsara_torch.proposals.births import PriorBirth

_VISITS, _MOST_STEPS = 2, 40
"""Gibbs steps for each individual, and in all."""
_OPEN = 0.4
"""The variance of the count that earns the move its whole rate: faint sources come and go."""
_SURE = 1e12
"""Stands for infinite log odds, those of an individual that h never proposes."""


def obstacle(model: Model, species: Species) -> str | None:
    """Why `species` can have no pool, if there is a reason."""
    return "its count is fixed" if species.count.fixed else stand_in.obstacle(model, species)


class BirthPool(Leap):
    """Draw about `size` newcomers from the species' birth, and let them compete with the living.

    The background gives way to each change. It pays where single births are seldom accepted.

    Args:
        size: The usual number of newcomers. Each event draws its own from a Poisson distribution.
        rate: How often it is tried, relative to the other moves.
    """

    compilable = False  # its loop would unroll
    seldom_accepted, useful = True, 0.4

    def __init__(self, size: int = 32, rate: float = 1.0) -> None:
        super().__init__(rate)
        self.size = size

    def setup(self) -> None:
        reason = obstacle(self.model, self.species)
        self.require(reason is None, reason or "")
        self.require_whole("size", self.size)
        self.term = geometry.terms_of(self.model, self.species)[0]
        self.reach = (
            stand_in.prior_reach(self.model) if stand_in.has_background(self.model) else None
        )
        # The Poisson distribution is cut off, so that the pool fits in a tensor.
        sizes = torch.arange(self.size + math.isqrt(self.size) + 1, dtype=torch.float64)
        self.sizes = (sizes * math.log(self.size) - (sizes + 1).lgamma()).softmax(0).cumsum(0)
        self.tuned = {"shear": {}, "steps": _VISITS * 2, "variance": 0.0}

    def meet(self, birth: Birth) -> None:
        self.source = birth if birth.independent else PriorBirth().bind(self.model, self.species)
        self.traceable = self.source.traceable

    def demand(self, share: float) -> float:
        return min(1.0, self.tuned["variance"] / _OPEN)

    def adapt(self, samples: WarmupSamples | None, state: State) -> None:
        count = float(state.society[self.species.name].count.double().mean())
        self.tuned = self.tuned | {"steps": min(_MOST_STEPS, round(_VISITS * (count + 1)))}
        if samples is not None and len(samples.count):
            share = samples.weight / samples.count  # a society is listed once for each individual
            offsets = samples.count - share @ samples.count.to(share.dtype) / share.sum()
            self.tuned["variance"] = float(share @ offsets.square() / share.sum())
        if self.reach is not None:
            self.tuned["shear"] = stand_in.fitted(
                self.model, stand_in.best_chain(state), self.reach
            )

    def leap(self, state: State, tuning: Tensor | None = None) -> Leapt:
        society, species, shear = state.society, self.species, self.tuned["shear"]
        old, most = society[species.name], len(self.sizes) - 1
        size = categorical(self.sizes, society.rand())
        values, templates, log_odds = self._entrants(state, size)
        each, shifts = stand_in.split(shear, templates)
        residual, precision = stand_in.residual(self.model, shear, state)
        weighted = each * (state.beta[:, None] * precision)[:, None]
        products, match = weighted @ each.mT, (weighted @ residual[..., None])[..., 0]

        before = torch.nn.functional.pad(old.alive, (0, most)).to(each.dtype)
        after = self._walk(before, products, log_odds + match, society)
        change = (after - before)[:, None]  # [C, 1, M]
        gain = (change * (match[:, None] - change @ products / 2)).sum((1, 2))
        source, alive = _housed(old, after > 0)
        new = society.replace(species.name, old.like(take(values, source), alive))
        log_ratio = species.log_prior(society) - species.log_prior(new) - gain
        # A chain is sure of only one empty slot, and the way back must have a pool that fits.
        born = change.sum((1, 2))
        valid = (change != 0).any(2)[:, 0] & (born.abs() <= 1) & (size - born <= most)
        log_ratio = log_ratio.where(valid & log_ratio.isfinite(), -math.inf)
        known = stand_in.known(self.term, take(templates, source))
        return Leapt(stand_in.shifted(new, -(change @ shifts)[:, 0]), log_ratio, known)

    def _entrants(self, state: State, size: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The living, then pools of `size` [C]: values [C, M, P], templates and log prior / K h."""
        society, species, most = state.society, self.species, len(self.sizes) - 1
        population = society[species.name]
        drawn = self.source.sample(society.repeat(most)).unflatten(0, (-1, most))
        values = torch.cat([population.values, drawn], 1)
        present = torch.arange(most, device=size.device) < size[:, None]
        log_prior = species.prior.log_prob(values, society)
        present = torch.cat([population.alive, present], 1) & (log_prior > -math.inf)
        values = values.where(present[..., None], species.example)

        cells = needed(present.flatten())
        log_birth = self.source.log_prob(values.flatten(0, 1)[None, cells], society.rows(slice(1)))
        log_odds = log_prior.flatten().index_add(0, cells, -log_birth[0]).view_as(present)
        log_odds = (log_odds - math.log(self.size)).clamp(max=_SURE).where(present, -math.inf)
        each = torch.nn.functional.pad(state.cache[self.term.key], (0, 0, 0, most))
        present = torch.nn.functional.pad(present[:, population.slots :], (population.slots, 0))
        cells = needed(present.flatten())
        fresh = self.term(values.flatten(0, 1)[cells, None], {})[:, 0]
        each.flatten(0, 1).index_add_(0, cells, fresh.where(present.flatten()[cells, None], 0))
        return values, each, log_odds

    def _walk(self, inside: Tensor, products: Tensor, logs: Tensor, society: Society) -> Tensor:
        """Gibbs steps from `inside` [C, M], which is 1 for those in the society and otherwise 0.

        A step takes out one of the N or nobody, all equally likely, and then puts in anyone or
        nobody. `logs` [C, M] are the log odds of each, less half its own product, against the
        present residual.
        """
        pad, table = torch.nn.functional.pad, self.species.count_table
        # "Nobody" is a last entrant with no template, who is always both in and out.
        logs = pad(logs - products.diagonal(dim1=1, dim2=2) / 2, (0, 1))
        products, inside = pad(products, (0, 1, 0, 1)), pad(inside, (0, 1), value=1)
        somebody = pad(torch.ones_like(logs[0, 1:]), (0, 1))
        uniform = society.rand(self.tuned["steps"], 2)
        for u in uniform.unbind(1):
            leaving = categorical(inside.cumsum(1), u[:, :1])
            inside = inside.scatter(1, leaving, 0) * somebody
            logs = logs + take(products, leaving)[:, 0]
            # The count with each, whose prior, orders and chance of this step make up the rest.
            count = inside.sum(1, keepdim=True) + somebody
            odds = (
                logs + table[count.long()] + (count.clamp(min=1).pow(somebody) / (count + 1)).log()
            )
            odds = odds.masked_fill(inside > 0, -math.inf)
            joining = categorical(odds.softmax(1).nan_to_num(1.0).cumsum(1), u[:, 1:])
            inside = inside.scatter(1, joining, 1).maximum(1 - somebody)
            logs = logs - take(products, joining)[:, 0]
        return inside[:, :-1]


def _housed(old: Population, inside: Tensor) -> tuple[Tensor, Tensor]:
    """For each slot [C, S], which of the M it holds, and whether that is `inside` [C, M].

    The ones that stay keep their slots.
    """
    staying, arriving = inside[:, : old.slots], inside[:, old.slots :]
    rank, arrived = (~staying).cumsum(1), arriving.cumsum(1)
    filled = ~staying & (rank <= arrived[:, -1:])
    own = torch.arange(old.slots, device=rank.device)
    return (old.slots + torch.searchsorted(arrived, rank)).where(filled, own), staying | filled
