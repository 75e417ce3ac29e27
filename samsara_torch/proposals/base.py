"""The contract for a move: what every birth proposal and mutation provides.

A `Birth` is a density for newcomers; the evolver makes the births and deaths. A `Mutation` is
anything else that leaves the posterior invariant, and the evolver only calls its `step`.

Shapes: C chains, S slots, P parameters (without a mixture's weight), K candidates per chain.
"""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from samsara_torch.errors import ConfigError
from samsara_torch.model.likelihood import Cache
from samsara_torch.model.model import Model
from samsara_torch.model.placement import Placeable
from samsara_torch.model.skipping import idle
from samsara_torch.model.society import Edit, Society
from samsara_torch.model.species import Species
from samsara_torch.model.state import State, Trial
from samsara_torch.proposals.accept import SocietyTrial, metropolis, refreshed, stop_at_nan

PerParameter = float | Sequence[float] | Mapping[str, float]
"""One number for all parameters, one each in order, or one each by name."""


@dataclass
class WarmupSamples(Placeable):
    """Individuals of one species seen in a round of warm-up, n in all.

    Args:
        values: Their parameters [n, P], with a mixture's weight.
        weight: The waiting time [n] of the state that held each.
        count: The size [n] of its population.
        log_removal: log [p(society without it) / (count * p(society))] [n], or -inf if unknown.
        society: A number [n] that is the same for individuals that were seen together. Modulo the
            number of cold chains, it is their chain's.
        autocorrelation: Roughly the species' autocorrelation time in the round, in the draws that
            warm-up looks at. Those are one generation in five.
    """

    values: Tensor
    weight: Tensor
    count: Tensor
    log_removal: Tensor
    society: Tensor
    autocorrelation: float = 1.0


class Move(Placeable):
    """A process that ticks at a constant `rate` for one species.

    `species` and `model` are set before `setup` runs. Whatever is learned in warm-up goes in
    `tuned`, by replacing entries, so that it is checkpointed.

    Args:
        rate: How often it is tried, relative to the other moves.
    """

    species: Species
    model: Model
    tuned: dict[str, Any]
    rate = 1.0
    automatic = False
    """True for a default move, whose rate warm-up may shift between species."""
    seldom_accepted = False
    """True if a very low acceptance rate is no sign of trouble, and deserves no warning."""
    traceable = True
    """False if the move leaves torch, which rules out CUDA graphs."""
    listener: Callable[[Society, Tensor, Tensor], None] | None = None
    """Set by the sampler while it trains an emulator. It is shown each batch of proposed
    societies, their log-likelihoods [C], and which of them [C] were evaluated."""

    def __init__(self, rate: float = 1.0) -> None:
        self.rate = rate

    @property
    def label(self) -> str:
        return type(self).__name__

    @property
    def key(self) -> str:
        return f"{self.label} of {self.species.name}"

    def bind(self, model: Model, species: Species) -> Self:
        """A copy of this move that serves `species`."""
        move = copy.copy(self)
        move.model, move.species, move.tuned = model, species, {}
        move.require(
            isinstance(self.rate, int | float) and 0 < self.rate < math.inf,
            f"its rate must be a positive number, not {self.rate!r}",
        )
        move.setup()
        return move

    def setup(self) -> None:
        """Check the settings against the species, and make tensors on the CPU."""

    def parts(self) -> "list[Move]":
        """This move and those inside it."""
        return [self]

    def adapt(self, samples: WarmupSamples | None, state: State) -> None:
        """Learn from a round of warm-up, or from the search. Never called later.

        Args:
            samples: The species' individuals in that round, or None.
            state: The chains as they are now.
        """

    def demand(self, share: float) -> float:
        """The factor on a default move's rate, which warm-up asks for after each round.

        Args:
            share: The factor that its species would get. It is 1 in a model of one species.
        """
        return share

    def scans(self) -> bool:
        """Whether it searches the data for every faint individual that they could hold.

        Warm-up then need not doubt that its own searches have found the faint ones.
        """
        return any(part.scans() for part in self.parts() if part is not self)

    def require(self, condition: bool, reason: str) -> None:
        """Refuse a model or a setting with a `ConfigError`, unless a condition holds.

        Args:
            condition: What must hold for the move to serve its species.
            reason: The end of the error's sentence, without a full stop.
        """
        if not condition:
            raise ConfigError(f"{self.label} cannot serve {self.species.name!r}: {reason}.")

    def require_whole(self, name: str, value: object) -> None:
        valid = isinstance(value, int) and value > 0
        self.require(valid, f"{name} must be a positive whole number, not {value!r}")

    def per_parameter(
        self, name: str, value: PerParameter, low: float = 0, high: float = math.inf
    ) -> Tensor:
        """The setting `name` as [P], each entry above `low` and at most `high`."""
        names = self.species.prior.names
        entries: list[object] = [value] * len(names)
        if isinstance(value, Mapping):
            keys = [n if n in value else getattr(n, "parameter", n) for n in names]  # or a vector's
            entries = [value[key] for key in keys] if set(value) == set(keys) else []
        elif isinstance(value, Sequence):
            entries = list(value)
        self.require(
            len(entries) == len(names)
            and all(
                isinstance(x, int | float) and low < x <= high and x < math.inf for x in entries
            ),
            f"{name} must be a number from {max(low, 0):g} to {high:g}, or one for each of "
            f"{list(names)}, not {value!r}",
        )
        return torch.tensor(entries, dtype=torch.float64)

    def accept(self, trial: Trial | SocietyTrial, log_ratio: Tensor) -> tuple[State, Tensor]:
        """The state after the accept test on a `trial`, and where [C] it was kept.

        `log_ratio` [C] is the whole Metropolis-Hastings ratio. The trial's state is used up.
        """
        if self.listener:
            self.listener(trial.society, trial.state.cache["total"] + trial.change, trial.possible)
        log_ratio = torch.where(trial.possible, log_ratio, -math.inf)
        accepted = metropolis(log_ratio)
        if idle(accepted):
            return trial.state, accepted
        return stop_at_nan(trial.commit(accepted), log_ratio), accepted

    def members(self, society: Society) -> Tensor:
        """The parameters in this species' slots, [C, S, P]."""
        return self.species.free(society[self.species.name].values)


class Birth(Move):
    """A birth density h(theta | society). Define `sample` and `log_prob`.

    The density may leave mass outside the prior: such a birth changes nothing. A mixture's weight
    is drawn separately, from Beta(1, k).

    Args:
        rate: How often it is tried, relative to the other moves.
    """

    independent = False
    """True if the density ignores the society; it is then computed once per individual."""

    def sample(self, society: Society) -> Tensor:
        """Draw one newcomer per chain.

        Args:
            society: The chains' present societies.

        Returns:
            Their parameters [C, P], without a mixture's weight.
        """
        raise NotImplementedError

    def log_prob(self, theta: Tensor, society: Society) -> Tensor:
        """The density of `sample`.

        Args:
            theta: K newcomers for each chain, [C, K, P].
            society: The societies that they would join.

        Returns:
            The normalised log density, [C, K].
        """
        raise NotImplementedError

    def log_prob_members(self, society: Society) -> Tensor:
        """log h(theta_j | society without j), [C, S]."""
        theta = self.members(society)
        if self.independent:
            return self.log_prob(theta, society)
        removable = society[self.species.name].removable(self.species.count.minimum)
        without = society.without_each(self.species.name, removable)
        return self.log_prob(theta.flatten(0, 1)[:, None], without).reshape(removable.shape)

    def sample_odds(self, society: Society) -> Tensor:
        """w / (1 - w) [C] for a newcomer to a mixture."""
        return torch.expm1(-torch.log1p(-society.rand()) / society[self.species.name].count)

    def log_prob_weight(self, log_rest: Tensor, count: Tensor) -> Tensor:
        """Log density of the weight w of a newcomer to `count` components, given log(1 - w)."""
        return count.to(log_rest.dtype).log() + (count - 1) * log_rest


@dataclass
class Proposal:
    """A candidate for Metropolis-Hastings, in each chain.

    Args:
        edit: An `Edit` of a few slots of one species, which the likelihood evaluates as a change.
            Or a whole `Society` with the same slots, in which anything may differ, globals too.
        log_ratio: log q(back) / q(forth) [C], Jacobian included. Where it is -inf, the proposal
            is rejected without an evaluation.
        valid: False [C] where the move does not apply, such as in an empty population. Such a
            chain is neither evaluated nor counted. None means that it applies everywhere.
        note: Anything that the move wants handed back in warm-up, to `observe`.
    """

    edit: Edit | Society
    log_ratio: Tensor
    valid: Tensor | None = None
    note: Any = None


class Outcome(NamedTuple):
    """What one event of a mutation gives back.

    Args:
        state: The chains after it, with the cache and the log prior up to date.
        tried: Marks [C], or integers of any shape, that add up to the number of proposals.
        accepted: The same, in the same shape, for those that were accepted.
    """

    state: State
    tried: Tensor
    accepted: Tensor


class Mutation(Move):
    """A move that leaves the posterior invariant. It may change any count, and the globals.

    Define `propose` for one Metropolis-Hastings proposal, or `step` for an event that makes its
    own accept tests. `Metropolis` is simpler for one individual, and `Kernel` for a Gibbs update.

    Args:
        rate: How often it is tried, relative to the other moves.
    """

    moves_weights = False
    """True if it updates a mixture's weights."""
    moves_discrete = False
    """True if it reaches every value of an integer or a category."""
    useful: float | None = None
    """For a default move that a run can do without: the acceptance below which its rate is cut."""
    supplants: tuple[type, ...] = ()
    """For a default move: other moves of its species whose work it does. Their rates are cut by
    the share of its own rate that it runs at, or to nothing while it `is_thorough`."""

    def bind(self, model: Model, species: Species) -> Self:
        move = super().bind(model, species)
        for name in ("step", "decide", "accept"):
            reason = f"its attribute `{name}` hides a method; rename it"
            move.require(callable(getattr(move, name)), reason)
        return move

    def step(self, state: State, active: Tensor, tuning: Tensor | None = None) -> Outcome:
        """One event, and the only method that the sampler calls. By default, one `propose`.

        It must leave `prior * likelihood ** state.beta` invariant in each chain.

        Args:
            state: The chains as they are now. The tensors of its cache may be overwritten, but
                not those of its society.
            active: The chains [C] that take this event. The others must stay as they are.
            tuning: In warm-up, the chains [C] that it may learn from. None afterwards.

        Returns:
            The new state, and the proposals that were made and accepted.
        """
        proposal = self.propose(replace(state, chosen=active))
        outcome = self.decide(state, proposal, active)
        if tuning is not None and proposal.note is not None:
            self.observe(proposal.note, outcome.tried & tuning, outcome.accepted & tuning)
        return outcome

    def propose(self, state: State) -> Proposal:
        """Make a proposal, which the sampler evaluates and accepts or rejects.

        Args:
            state: The chains as they are now. Only those marked in `state.chosen` [C] will use
                their proposal, so costly work on the others can be skipped.

        Returns:
            One candidate per chain.
        """
        raise NotImplementedError

    def observe(self, note: Any, tried: Tensor, accepted: Tensor) -> None:
        """Learn from one proposal that had a `note`. Called in warm-up only.

        Args:
            note: The proposal's.
            tried: The chains [C] to learn from.
            accepted: Those of them [C] that accepted it.
        """

    def decide(self, state: State, proposal: Proposal, active: Tensor) -> Outcome:
        """Evaluate a proposal, and accept or reject it. A `step` may do so any number of times.

        Args:
            state: The chains as they are now. It is used up.
            proposal: One candidate per chain.
            active: The chains [C] that use theirs.

        Returns:
            The new state, and the chains [C] that tried and that accepted.
        """
        tried = active if proposal.valid is None else active & proposal.valid
        evaluated = tried & (proposal.log_ratio != -math.inf)
        trial = (
            Trial(self.model, state, proposal.edit, evaluated)
            if isinstance(proposal.edit, Edit)
            else SocietyTrial(self.model, state, proposal.edit, evaluated)
        )
        state, accepted = self.accept(trial, trial.log_ratio + proposal.log_ratio)
        return Outcome(state, tried, accepted)

    def updated(
        self, state: State, society: Society, changed: Tensor, cache: Cache | None = None
    ) -> State:
        """The state for a `step` to return, once it has made a new society by its own means.

        Args:
            state: The chains before the event.
            society: The chains after it.
            changed: Marks [C] at least the chains that differ.
            cache: The likelihood's, if the move has kept it up to date. Otherwise it is computed.
        """
        model = self.model
        adopted = cache or model.likelihood.adopt(society, state.cache, changed)
        state = State(society, adopted, model.log_prior(society), state.beta)
        return state if cache else refreshed(model, state)

    def is_reversible(self) -> bool:
        """Whether an event satisfies detailed balance, as `Surrogate` needs. One proposal does."""
        return type(self).step is Mutation.step

    def serves(self) -> Sequence[str]:
        """The species that `supplants` and `is_thorough` speak of."""
        return [self.species.name]

    def room(self) -> dict[str, int]:
        """The slots that it needs, by species. Each chain is sure of one empty slot anyway."""
        return {}

    def is_thorough(self) -> bool:
        """Whether, as now tuned, one event renews most of the species, so warm-up can be short."""
        return False

    def choose_one(self, society: Society) -> tuple[Edit, Tensor]:
        """A uniformly chosen individual per chain, and its parameters [C, P]."""
        name = self.species.name
        current = society.contents(name, society[name].pick())
        return current, self.species.free(current.values)[:, 0]

    def moved(self, current: Edit, theta: Tensor, log_ratio: Tensor, note: Any = None) -> Proposal:
        """The proposal to give the individuals in `current` the parameters `theta` [C, K * P]."""
        free = theta.reshape(*current.slots.shape, -1)
        values = self.species.with_free(current.values, free)
        edit = Edit(current.species, current.slots, values, current.alive)
        return Proposal(edit, log_ratio, current.alive.all(1), note)


class Metropolis(Mutation):
    """Metropolis-Hastings on one uniformly chosen individual. Define `candidate`.

    Args:
        rate: How often it is tried, relative to the other moves.

    Example:
        >>> class Nudge(st.moves.Metropolis):
        ...     def candidate(self, theta, society):
        ...         return theta + 0.1 * torch.randn_like(theta), society.new_zeros()
    """

    def candidate(self, theta: Tensor, society: Society) -> tuple[Tensor, Tensor]:
        """Propose new parameters for one individual of each chain.

        Args:
            theta: Its present parameters [C, P], without a mixture's weight.
            society: The chains' present societies.

        Returns:
            The new parameters [C, P], and log q(theta | new) / q(new | theta) [C].
        """
        raise NotImplementedError

    def propose(self, state: State) -> Proposal:
        current, theta = self.choose_one(state.society)
        return self.moved(current, *self.candidate(theta, state.society))


class Kernel(Mutation):
    """An update of a whole population that needs no accept step, such as Gibbs. Define `update`.

    Args:
        rate: How often it is tried, relative to the other moves.
    """

    follows_beta = False
    """True if it targets the prior when `state.beta` is zero, as the harness asks."""

    def update(self, society: Society) -> Tensor:
        """Draw the species' population anew, in a way that leaves the posterior invariant.

        Args:
            society: The chains' present societies.

        Returns:
            New `values` [C, S, P], a mixture's weight included.
        """
        raise NotImplementedError

    def apply(self, state: State, active: Tensor) -> Tensor:
        """`update`, with access to the cache; only the chains marked `active` [C] keep it."""
        return self.update(state.society)

    def step(self, state: State, active: Tensor, tuning: Tensor | None = None) -> Outcome:
        old = state.society[self.species.name]
        active = active & (old.count > 0)
        if not idle(active):
            changed = (active[:, None] & old.alive)[..., None]
            values = torch.where(changed, self.apply(state, active), old.values)
            society = state.society.replace(self.species.name, old.like(values, old.alive))
            # The likelihood may leave its work to the next step, which needs the removals too.
            cache = self.model.likelihood.adopt(society, state.cache, active)
            state = self.updated(state, society, active, cache)
        return Outcome(state, active, active)


def log_normal(offset: Tensor, width: Tensor) -> Tensor:
    """Elementwise log density of a centred Gaussian."""
    return -0.5 * (offset / width).square() - width.log() - 0.5 * math.log(2 * math.pi)


def categorical(cumulative: Tensor, u: Tensor) -> Tensor:
    """Indices drawn with uniform `u` from `cumulative` weights along the last axis."""
    index = torch.searchsorted(cumulative, u * cumulative[..., -1:], right=True)
    return index.clamp(max=cumulative.shape[-1] - 1)
