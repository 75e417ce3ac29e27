"""Which moves serve which species: the user's choices, or the defaults, bound to the model."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

from torch import Tensor

from samsara_torch.errors import ConfigError
from samsara_torch.model.deadline import optional
from samsara_torch.model.model import Model
from samsara_torch.model.placement import Placeable
from samsara_torch.model.society import GLOBALS, Society
from samsara_torch.model.species import Species
from samsara_torch.model.state import State
from samsara_torch.proposals import mode_jump
from samsara_torch.proposals.base import Birth, Kernel, Move, Mutation, WarmupSamples
from samsara_torch.proposals.births import MixedBirth
from samsara_torch.proposals.defaults import AutoBirth, AutoMutation
from samsara_torch.proposals.discrete import DiscreteStep
from samsara_torch.proposals.mutations import WeightExchange
from samsara_torch.proposals.wrappers import Repeat

M = TypeVar("M", bound=Move)
Choice: TypeAlias = M | Sequence[M] | Mapping[str, M | Sequence[M]] | None
"""One move or several, for all species but the globals or by species. None is automatic."""

_MOST_REPEATS = 8
"""Beyond this many steps in a row, the death rates are a small part of the cost."""
_ADDED_SHARE = 1 / 4
"""Weights or discrete parameters that no chosen mutation moves get a move of their own, at this
share of the others' rate: they are one parameter among a few."""


def _adapt_in_time(move: Move, samples: WarmupSamples | None, state: State) -> None:
    """If time runs out first, the move stays as it was."""
    before = [dict(part.tuned) for part in move.parts()]
    with optional():
        move.adapt(samples, state)
        return
    for part, tuned in zip(move.parts(), before, strict=True):
        part.tuned = tuned


@dataclass
class Plan(Placeable):
    """A model with its moves bound. Species of fixed count have no birth."""

    model: Model
    births: dict[str, Birth]
    mutations: list[Mutation]
    tabled: bool = True  # whether each step computes a death rate for every individual

    @property
    def moves(self) -> list[Move]:
        return [*self.births.values(), *self.mutations]

    @property
    def parts(self) -> list[Move]:
        """The moves, and those inside them."""
        return [part for move in self.moves for part in move.parts()]

    @property
    def jump(self) -> mode_jump.ModeJump | None:
        return next((m for m in self.mutations if isinstance(m, mode_jump.ModeJump)), None)

    @property
    def automatic(self) -> bool:
        """Whether any species has its default mutations."""
        return any(m.automatic and m.species.name != GLOBALS for m in self.mutations)

    def add(self, move: Move) -> None:
        """Take in a bound birth or mutation."""
        if isinstance(move, Birth):
            self.births[move.species.name] = move
        elif isinstance(move, Mutation):
            self.mutations.append(move)

    def is_thorough(self) -> bool:
        """Whether every species has a mutation that renews most of it in one event."""
        served = {name for move in self.mutations if move.is_thorough() for name in move.serves()}
        return served == set(self.model.species)

    def room(self) -> dict[str, int]:
        """The slots that the moves count on."""
        rooms = [move.room() for move in self.mutations]
        return {name: max(room.get(name, 0) for room in rooms) for name in self.model.species}

    def adapt(self, samples: Mapping[str, WarmupSamples], state: State) -> None:
        """Have each move learn, from its species' `samples` if there are any."""
        for move in self.moves:
            _adapt_in_time(move, samples.get(move.species.name), state)

    @property
    def repeats(self) -> list[Repeat]:
        """The moves whose number of steps in an event is left to warm-up."""
        return [m for m in self.mutations if isinstance(m, Repeat) and m.times is None]

    def set_repeats(self, counts: Mapping[str, float]) -> None:
        """Choose that number, given each species' mean count."""
        times = min(_MOST_REPEATS, max(1, round(max(counts.values()) / 2))) if self.tabled else 1
        for move in self.repeats:
            move.tuned["times"] = times

    def listen(self, listener: Callable[[Society, Tensor, Tensor], None] | None) -> None:
        """Set the `Move.listener` of every move."""
        for part in self.parts:
            part.listener = listener

    def scans(self, name: str) -> bool:
        """Whether any move of a species searches the data for all its faint individuals."""
        return any(move.scans() for move in self.moves if move.species.name == name)


def make_plan(
    model: Model, birth: Choice[Birth], mutation: Choice[Mutation], tempered: bool = False
) -> Plan:
    """Bind the chosen moves, or the defaults, to each species."""
    plan = Plan(model, {}, [])
    for name, species in model.species.items():
        if species.count.fixed and isinstance(birth, Mapping) and name in birth:
            raise ConfigError(f"{name!r} has a fixed count, so it takes no birth proposal.")
        if not species.count.fixed:
            births = _resolve(birth, Birth, AutoBirth(), model, species, tempered)
            plan.births[name] = (births[0] if len(births) == 1 else MixedBirth(births)).bind(
                model, species
            )
        for move in _bound_mutations(mutation, model, species, tempered):
            if isinstance(move, mode_jump.ModeJump) and plan.jump is not None:
                continue  # one serves the whole model
            plan.mutations.append(move)
    return plan


def _bound_mutations(
    choice: Choice[Mutation], model: Model, species: Species, tempered: bool
) -> list[Mutation]:
    """The chosen mutations, and any more that the species needs to reach all its values."""
    chosen = _resolve(choice, Mutation, AutoMutation(), model, species, tempered)
    moves = [move.bind(model, species) for move in chosen]
    if species.simplex and not any(move.moves_weights for move in moves):
        rate = _ADDED_SHARE * sum(move.rate for move in moves)
        moves.append(WeightExchange(rate).bind(model, species))
    if species.coordinates.any_discrete and not any(move.moves_discrete for move in moves):
        rate = _ADDED_SHARE * sum(move.rate for move in moves)
        moves.append(DiscreteStep(rate).bind(model, species))
    for move in moves:
        move.require(
            not (tempered and any(isinstance(part, Kernel) for part in move.parts())),
            "it cannot run at other temperatures; use Metropolis mutations or no tempering",
        )
    return moves


def _resolve(
    choice: Choice[M], kind: type[M], default: M, model: Model, species: Species, tempered: bool
) -> list[M]:
    """The moves of one `kind` that `choice` gives to `species`, with `auto` expanded."""
    word = kind.__name__.lower()
    if isinstance(choice, Mapping):
        unknown = [name for name in choice if name not in model.species]
        if unknown:
            raise ConfigError(
                f"A {word} is set for {unknown}; the species are {list(model.species)}."
            )
        choice = choice.get(species.name)
    elif species.name == GLOBALS:
        choice = None  # a move meant for the species seldom suits the globals
    given = (
        [default] if choice is None else list(choice) if isinstance(choice, Sequence) else [choice]
    )
    if not given or not all(isinstance(move, kind) for move in given):
        raise ConfigError(
            f"The {word} of {species.name!r} must be a {kind.__name__}, not {choice!r}."
        )
    moves: list[M] = []
    for move in given:
        move.bind(model, species)  # reports a bad rate before it is used in arithmetic
        if not isinstance(move, AutoBirth | AutoMutation):
            moves.append(move)
            continue
        for chosen in move.choose(model, species, tempered):
            scaled = copy.copy(chosen)
            scaled.automatic = True
            scaled.rate = chosen.rate * move.rate
            assert isinstance(scaled, kind)
            moves.append(scaled)
    return moves
