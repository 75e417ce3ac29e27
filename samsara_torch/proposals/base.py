"""What every birth proposal and mutation provides.

Shapes: C chains, S slots, P parameters (without a mixture's weight), K candidates per chain.
"""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from samsara_torch.errors import ConfigError
from samsara_torch.model.likelihood import Cache
from samsara_torch.model.model import Model
from samsara_torch.model.placement import Placeable
from samsara_torch.model.society import Edit, Society
from samsara_torch.model.species import Species
from samsara_torch.model.state import State

PerParameter = float | Sequence[float] | Mapping[str, float]
"""One number for all parameters, one each in order, or one each by name."""


@dataclass
class WarmupSamples:
    """Individuals of one species seen in a round of warm-up, n in all.

    Args:
        values: Their parameters [n, P], with a mixture's weight.
        weight: The waiting time [n] of the state that held each.
        count: The size [n] of its population.
        log_removal: log(1 / A) [n], for the A of the manual's rates without the birth density.
        society: A number [n] that is the same for individuals that were seen together.
    """

    values: Tensor
    weight: Tensor
    count: Tensor
    log_removal: Tensor
    society: Tensor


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
    traceable = True
    """False if the move leaves torch, which rules out compilation and CUDA graphs."""
    compilable = True
    """False if it stays in torch, but should not be compiled."""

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
        """What to multiply a default move's rate by, given its species' `share` of the work."""
        return share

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

    def scans(self) -> bool:
        """Whether warm-up aims it at every faint individual that the data could hold."""
        return any(isinstance(p, Birth) and p.scans() for p in self.parts() if p is not self)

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
    """A candidate for Metropolis-Hastings.

    Args:
        edit: The change that is proposed to each chain.
        log_ratio: log q(back) / q(forth) [C], Jacobian included.
        valid: False [C] where the move does not apply, such as in an empty population.
        note: Anything that the move wants handed back in warm-up, to `observe`.
    """

    edit: Edit
    log_ratio: Tensor
    valid: Tensor
    note: Tensor | None = None


class Mutation(Move):
    """A move that leaves the posterior invariant. Define `propose`, for any edit of a species.

    `Metropolis` is simpler for one individual, and `Kernel` for updates with no accept step.

    Args:
        rate: How often it is tried, relative to the other moves.
    """

    moves_weights = False
    """True if it updates a mixture's weights."""
    moves_discrete = False
    """True if it reaches every value of an integer or a category."""
    seldom_accepted = False
    """True if a very low acceptance rate is no sign of trouble, and deserves no warning."""
    useful: float | None = None
    """For a default move that a run can do without: the acceptance that earns it its whole rate."""
    supplants: tuple[type, ...] = ()
    """For a default move: others of its species that it does the work of, as far as it runs."""
    repeated = False
    """True if an event may make several proposals in a row, because the death rates that would be
    computed in between cost one evaluation for each individual."""

    def room(self) -> dict[str, int]:
        """The slots that it counts on, by species. Any chain is sure of one that is empty."""
        return {}

    def is_thorough(self) -> bool:
        """Whether, as it is now tuned, a single event renews most of the species."""
        return False

    def meet(self, birth: Birth) -> None:
        """Take note of the species' `birth`, once both are bound. A fixed count has none."""

    def propose(self, state: State) -> Proposal:
        """Make a proposal, which the sampler evaluates and accepts or rejects.

        Args:
            state: The chains as they are now.

        Returns:
            One candidate per chain.
        """
        raise NotImplementedError

    def observe(self, note: Tensor, tried: Tensor, accepted: Tensor) -> None:
        """Learn from one step of warm-up; `tried` and `accepted` are [C]."""

    def choose_one(self, society: Society) -> tuple[Edit, Tensor]:
        """A uniformly chosen individual per chain, and its parameters [C, P]."""
        name = self.species.name
        current = society.contents(name, society[name].pick())
        return current, self.species.free(current.values)[:, 0]

    def moved(
        self, current: Edit, theta: Tensor, log_ratio: Tensor, note: Tensor | None = None
    ) -> Proposal:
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


@dataclass
class Swept:
    """A population after a sweep."""

    values: Tensor  # [C, S, P]
    tried: Tensor  # [C, ...] adds up to the number of proposals
    accepted: Tensor  # the same, for those accepted
    cache: Cache | None = None  # the likelihood's, if the sweep kept it up to date
    society: Society | None = None  # in place of `values`, from a sweep that `reshapes`


class Sweep(Mutation):
    """An event that moves many individuals and makes its own accept steps."""

    reshapes = False
    """True if it may change the count or other species, and so gives back the whole society."""

    def sweep(self, state: State, chosen: Tensor, tuning: Tensor | None) -> Swept:
        """Update the `chosen` chains [C]; in warm-up, learn from those marked `tuning` [C]."""
        raise NotImplementedError


class Kernel(Sweep):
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

    def sweep(self, state: State, chosen: Tensor, tuning: Tensor | None) -> Swept:
        population = state.society[self.species.name]
        changed = (chosen[:, None] & population.alive)[..., None]
        values = torch.where(changed, self.apply(state, chosen), population.values)
        return Swept(values, chosen, chosen)


class Leapt(NamedTuple):
    society: Society
    log_ratio: Tensor  # [C] log q(back) / q(forth), which is -inf where there is no proposal
    known: Cache | None = None  # what the likelihood's `revised` may reuse of the move's species


class Leap(Mutation):
    """Metropolis-Hastings on a whole society: any species, and the globals, in one proposal."""

    def leap(self, state: State, tuning: Tensor | None = None) -> Leapt:
        """New societies. In warm-up, it may learn from the chains marked `tuning` [C]."""
        raise NotImplementedError

    def landed(self, accepted: Tensor) -> None:
        """Hear where [C] the last leap was `accepted`."""


def log_normal(offset: Tensor, width: Tensor) -> Tensor:
    """Elementwise log density of a centred Gaussian."""
    return -0.5 * (offset / width).square() - width.log() - 0.5 * math.log(2 * math.pi)


def categorical(cumulative: Tensor, u: Tensor) -> Tensor:
    """Indices drawn with uniform `u` from `cumulative` weights along the last axis."""
    index = torch.searchsorted(cumulative, u * cumulative[..., -1:], right=True)
    return index.clamp(max=cumulative.shape[-1] - 1)
