"""The noise in a search for sources. Shapes: C chains.

Flexible noise that is fitted first may take up the sources, and sources that are fitted first may
take up the noise. So each search begins with some parts of the noise held at nothing: the processes
of the background, the other processes, or the outliers. Eight searches try every combination.
"""

import math

import torch
from torch import Tensor

from samsara_torch.model.deadline import overdue
from samsara_torch.model.model import Model
from samsara_torch.model.placement import place
from samsara_torch.model.society import GLOBALS, Society
from samsara_torch.model.state import State
from samsara_torch.noise import walk
from samsara_torch.noise.covariance import covariance_of
from samsara_torch.noise.terms import SIGNAL

_SEARCHES = 8
"""One for each combination."""
_ROUNDS = 3
"""Of adapting the walk to the chains and then running it, in each fit."""
_FOR_CHANGES = 6
"""A compiled round is this many events if it has changes to find, which no other search does."""
_SINGLE_STEPS = 8
"""That make up a round where the walk is not compiled."""
_SIZE = 2.0
"""The nats that an outlier or a change pays for its size, besides those for its place."""


def price(model: Model, state: State) -> Tensor:
    """About what the prior charges [C] for the outliers, the changes and their rivals."""
    society, law = state.society, covariance_of(model)
    found = society.new_zeros()
    if law is None:
        return found
    each = math.log(len(law.x))
    found = found + sum(society[name].count * (each + _SIZE) for name in law.species)
    # Schwarz's penalty for each process, unless doing without it is cheaper. Otherwise a season
    # would pay nothing to stand in for changes that recur.
    for term in law.processes if law.changes else ():
        if isinstance(name := term.arguments["amplitude"], str):
            own, column = society[GLOBALS], model.species[GLOBALS].names.index(name)
            values = own.values.clone()
            values[..., column] = model.species[GLOBALS].limits[0, column].clamp(min=0)
            without = model.likelihood(society.replace(GLOBALS, own.like(values, own.alive)))
            loss = (state.cache["total"] - without).nan_to_num(math.inf)
            found = found + loss.clamp(0, len(term.names) * each / 2)
    return found


class NoiseFit:
    """For any model: it does nothing unless that has a `NoiseWalk`. `start` is where to begin."""

    def __init__(self, model: Model, society: Society) -> None:
        self.model, self.start, self.walk = model, society, None
        if (name := walk.owner(model)) is None:
            return
        self.walk = place(walk.NoiseWalk().bind(model, model.species[name]), society.device)
        if self.walk.law.changes or set(model.species) - {GLOBALS, *self.walk.law.species}:
            number = torch.arange(society.size, device=society.device)
            self.start = self.muted(society, *(number // 2**bit % 2 == 0 for bit in range(3)))

    def muted(self, society: Society, fast: Tensor, slow: Tensor, species: Tensor) -> Society:
        """Hold at nothing, in some chains [C]: the `fast` processes, and the `slow` background.

        Also hold the noise's `species` as they are.
        """
        assert self.walk is not None
        law, shared = self.walk.law, self.walk.shared
        growing = [term for term in law.whites if term.scaled_by == SIGNAL]
        held = dict.fromkeys(getattr(shared, "names", ()), fast & ~fast)
        for term in (*law.processes, *law.dense, *growing):
            if term.arguments.get("amplitude") in held:
                held[term.arguments["amplitude"]] = slow if term.background else fast
        self.walk.held = torch.stack([*held.values(), species], 1)
        if shared is None:
            return society
        least, own = shared.coordinates.inverse(self.walk.prior_draws.amin(0)), society[GLOBALS]
        values = least.where(self.walk.held[:, None, :-1], own.values)
        return society.replace(GLOBALS, own.like(values, own.alive))

    @staticmethod
    def searches(model: Model) -> int:
        """How many the chains should share, or 0 if each may have its own."""
        return _SEARCHES * (walk.owner(model) is not None)

    @property
    def holds_back(self) -> bool:
        """Whether some chains still hold a part of their noise at nothing."""
        return self.walk is not None and self.walk.held is not None

    def release(self) -> None:
        assert self.walk is not None
        self.walk.held = None

    def fitted(self, state: State) -> State:
        """`state` after a short run of the walk."""
        for _ in range(_ROUNDS if self.walk and not overdue() else 0):
            assert self.walk is not None
            self.walk.adapt(None, state)
            society = state.society
            for name, slots in self.walk.room().items():
                most = self.model.species[name].count.maximum or slots
                if (wanted := min(slots, most)) > society[name].slots:
                    society = society.replace(name, society[name].resized(wanted))
            if society is not state.society:
                state = State.of(self.model, society, state.beta)
            events = _FOR_CHANGES if self.walk.law.changes else 1
            for _ in range(events if self.walk.is_thorough() else _SINGLE_STEPS):
                if overdue():
                    break
                state = self.walk.step(state, state.beta >= 0).state
        return state
