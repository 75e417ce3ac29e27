"""What the moves for linear data share, and the draw of all values given the boundaries."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from samsara_torch.families.partitions.conditional import Conditional, residual_after
from samsara_torch.families.partitions.geometry import Cells, Cover
from samsara_torch.families.partitions.likelihood import FieldLikelihood
from samsara_torch.families.partitions.species import Partition
from samsara_torch.model.deadline import give_up_if_late
from samsara_torch.model.skipping import idle, needed
from samsara_torch.model.society import Society, select
from samsara_torch.model.state import Fault, State
from samsara_torch.proposals.accept import metropolis, stop_at_nan
from samsara_torch.proposals.base import Mutation, Outcome
from samsara_torch.proposals.step_size import adapt_step_size

_ACCEPTANCE = 0.35
"""The acceptance to which a step is tuned: between the best for one parameter and for many."""
_SMALLEST_STEP = 1e-9
"""A floor, so that a long run of rejections cannot shrink a step to nothing."""


@dataclass
class Candidate:
    """New cells, with what they imply."""

    cells: Cells
    cover: Cover
    residual: Tensor  # [C, m]
    log_ratio: Tensor  # [C] log q(back) / q(forth); -inf or NaN where there is no proposal


class LinearSweep(Mutation):
    """Metropolis-Hastings steps on a partition, the global parameters at its ends included."""

    species: Partition

    def setup(self) -> None:
        self.require(
            isinstance(self.model.likelihood, FieldLikelihood)
            and isinstance(self.species, Partition),
            "it needs a Voronoi or Layers with a FieldLikelihood",
        )
        self.gaussian = all(field.gaussian for field in self.species.prior.fields)

    @property
    def likelihood(self) -> FieldLikelihood:
        assert isinstance(self.model.likelihood, FieldLikelihood)
        return self.model.likelihood

    def run(
        self, state: State, chosen: Tensor, tuning: Tensor | None
    ) -> tuple[State, Tensor, Tensor]:
        """The new state, and the proposals [C, ...] that were made and accepted."""
        raise NotImplementedError

    def step(self, state: State, active: Tensor, tuning: Tensor | None = None) -> Outcome:
        if idle(active):
            return Outcome(state, active, active)
        rows = needed(active)
        some, tried, accepted = self.run(
            state.rows(rows), active[rows], None if tuning is None else tuning[rows]
        )
        cache = {key: x.index_copy(0, rows, some.cache[key]) for key, x in state.cache.items()}
        populations = {
            name: old.like(
                old.values.index_copy(0, rows, some.society[name].values),
                old.alive.index_copy(0, rows, some.society[name].alive),
            )
            for name, old in state.society.populations.items()
        }
        log_prior = state.log_prior.index_copy(0, rows, some.log_prior)
        return Outcome(State(Society(populations), cache, log_prior, state.beta), tried, accepted)

    def settle(self, state: State, candidate: Candidate, active: Tensor) -> tuple[State, Tensor]:
        """Accept or reject, and say where [C] the candidate was kept."""
        give_up_if_late()
        society = self.species.holding(state.society, candidate.cells)
        try:
            log_prior = self.model.bounded_log_prior(society)
        except Exception as error:
            raise Fault(society) from error
        field = candidate.cover.field(candidate.cells.values)
        cache = self.likelihood.cached(society, candidate.cover, field, candidate.residual)
        gain = log_prior - state.log_prior + state.beta * (cache["total"] - state.cache["total"])
        # A ratio of NaN is a factorisation that failed, and so no proposal. A gain of NaN is not.
        proposed = active & (candidate.log_ratio > -torch.inf) & (log_prior != -torch.inf)
        log_ratio = torch.where(proposed, gain + candidate.log_ratio, -torch.inf)
        accepted = metropolis(log_ratio)
        if idle(accepted):
            return state, accepted
        kept = State(
            society.where(accepted, state.society),
            {key: select(accepted, x, state.cache[key]) for key, x in cache.items()},
            torch.where(accepted, log_prior, state.log_prior),
            state.beta,
        )
        return stop_at_nan(kept, log_ratio), accepted

    def entries(self, cover: Cover, number: Tensor, member: Tensor) -> tuple[Tensor, Tensor]:
        """For `Operator.apart`: one unit of each value of some cells, in a group of its own.

        `member` [C, N] is one for those cells and else zero, and `number` [C, N] counts them.
        """
        fields, index = len(self.species.fields), cover.index
        column, weight = (x.gather(1, index.flatten(1)).view_as(index) for x in (number, member))
        weight = weight if cover.weight is None else weight * cover.weight
        if fields == 1:
            return column, weight
        group = column[..., None] * fields + torch.arange(fields, device=column.device)
        return group.flatten(2), weight.repeat_interleave(fields, 2)

    def tune(self, key: str, tried: Tensor, accepted: Tensor, largest: float) -> None:
        self.tuned[key] = adapt_step_size(
            self.tuned[key], tried, accepted & tried, _ACCEPTANCE, _SMALLEST_STEP, largest
        )


class ValueDraw(LinearSweep):
    """All the cells' values at once, given the boundaries.

    Under normal priors this is an exact draw. Under others it is a step toward one, of a length
    that is tuned in warm-up.

    Args:
        rate: How often it is tried, relative to the other moves.
    """

    def setup(self) -> None:
        super().setup()
        self.tuned["step"] = torch.tensor(1.0, dtype=torch.float64)

    def conditionals(self, state: State) -> Iterator[tuple[slice, Conditional, Tensor]]:
        """For a few rows at a time: the Gaussian of all n values, and its system [R, n + 1, m]."""
        society, likelihood = state.society, self.likelihood
        cells, cover = self.species.cells(society), likelihood.cover(state.cache)
        number = torch.arange(cells.alive.shape[1], device=society.device).expand_as(cells.alive)
        group, amount = self.entries(cover, number, cells.alive.to(society.dtype))
        centre, width = (x.flatten(1) for x in self.species.prior.moments(cells.place, society))
        used = cells.alive[..., None].expand_as(cells.values).flatten(1)
        whiten = likelihood.noise.whitener(society, state.beta)
        for rows in likelihood.pieces(used, used.shape[1]):
            system = likelihood.operator.apart(group[rows], amount[rows], used.shape[1] + 1)
            system[:, -1] = state.cache["residual"][rows]
            values, moments = cells.values[rows].flatten(1), (centre[rows], width[rows])
            yield rows, Conditional.of(whiten(system, rows), values, moments, used[rows]), system

    def run(
        self, state: State, chosen: Tensor, tuning: Tensor | None
    ) -> tuple[State, Tensor, Tensor]:
        society, likelihood = state.society, self.likelihood
        cells, parts = self.species.cells(society), []
        values = cells.values.flatten(1)
        noise, step = torch.randn_like(values), torch.ones_like(values[:, :1])
        if not self.gaussian:  # chains differ in how many of their values press on a bound
            step = (self.tuned["step"] * society.randn(1).exp()).clamp(max=1)
        for rows, given, system in self.conditionals(state):
            scores = given.scores(values[rows])
            fresh = (1 - step[rows].square()).sqrt() * scores + step[rows] * noise[rows]
            drawn = torch.where(given.used, given.values(fresh), values[rows])
            residual = residual_after(system, drawn - values[rows])
            parts.append((drawn, residual, given.log_prob(scores) - given.log_prob(fresh)))
        drawn, residual, log_ratio = (torch.cat(column) for column in zip(*parts, strict=True))
        after = Cells(cells.place, drawn.view_as(cells.values), cells.alive)
        candidate = Candidate(after, likelihood.cover(state.cache), residual, log_ratio)
        state, accepted = self.settle(state, candidate, chosen)
        if tuning is not None:
            self.tune("step", chosen & tuning, accepted, largest=2.0)
        return state, chosen, accepted
