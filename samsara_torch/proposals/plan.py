"""Which moves serve which species, with defaults for whatever the user left open."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias, TypeVar

from torch import Tensor

from samsara_torch.errors import ConfigError
from samsara_torch.model.deadline import optional
from samsara_torch.model.likelihood import FunctionLikelihood
from samsara_torch.model.model import Model
from samsara_torch.model.placement import Placeable
from samsara_torch.model.society import GLOBALS, Society
from samsara_torch.model.species import Species
from samsara_torch.model.state import State
from samsara_torch.parallel.forks import run_jobs
from samsara_torch.proposals import mode_jump
from samsara_torch.proposals.base import Birth, Kernel, Move, Mutation, WarmupSamples
from samsara_torch.proposals.births import MixedBirth
from samsara_torch.proposals.discrete import DiscreteStep, for_kinds
from samsara_torch.proposals.learned import LearnedBirth
from samsara_torch.proposals.mutations import GaussianMutation, WeightExchange
from samsara_torch.proposals.neighbours import NeighbourStep
from samsara_torch.proposals.split import SplitMerge
from samsara_torch.proposals.wrappers import Repeat

M = TypeVar("M", bound=Move)
Choice: TypeAlias = M | Sequence[M] | Mapping[str, M | Sequence[M]] | None
"""One move or several, for all species but the globals or by species. None is automatic."""

_LEAST_USE = 0.03
"""The floor under a species' share of births, relative to the most: its count must still move."""
_RENEWAL_BOOST, _RENEWAL_ONSET = 10, 6
"""Births that are nearly always accepted renew individuals better than mutations do, and get up to
this many times more. The power of their acceptance keeps that away from those under about 60%."""
_PACE, _BRISK = 2.5, 0.4
"""Where chains agree early, events of several proposals have little to do. Births and the
globals then get up to so many times more, if births are accepted this often."""
_ORDINARY = 0.1
"""An acceptance rate at which births get no boost."""
_LEAST_FAIR = 0.3
"""The floor under a species' share of mutations: even one parameter must keep up with the rest."""
_LEAST_EARNED = 0.05
"""The floor under the share of its rate that a move earns, so that it is still measured."""
_USEFUL_SPLITS = 0.003
"""A merge is rightly rare once the individuals are resolved, and a split as rare as that."""
_MOST_REPEATS = 8
"""Beyond this many steps in a row, the death rates are a small part of the cost."""
_WEIGHT_SHARE = 1 / 4
"""Of the other mutations' rate, for exchanges of weight: one parameter among a few."""


class AutoBirth(Birth):
    """The default birth for each species.

    Args:
        rate: Multiplies the rate of each default birth.
    """

    def choose(self, model: Model, species: Species, tempered: bool) -> Sequence[Birth]:
        return model.family.births(model, species, tempered) or [LearnedBirth()]


class AutoMutation(Mutation):
    """The default mutations for each species.

    Args:
        rate: Multiplies the rate of each default mutation.
    """

    def choose(self, model: Model, species: Species, tempered: bool) -> Sequence[Mutation]:
        own = model.family.mutations(model, species, tempered)
        moves = [*(own or _general(model, species)), *for_kinds(species, shaped=bool(own))]
        if species.name == GLOBALS or mode_jump.obstacle(model):
            return moves
        return [*moves, mode_jump.ModeJump(rate=0.3)]


def _general(model: Model, species: Species) -> list[Mutation]:
    moves: list[Mutation] = [GaussianMutation()]
    if not isinstance(model.likelihood, FunctionLikelihood) or species.name == GLOBALS:
        return moves
    if species.count.maximum != 1:
        moves.append(NeighbourStep(rate=0.5))
    moves = [Repeat(move) for move in moves]
    if not species.count.fixed and model.chart(species.name).periods:
        moves.append(SplitMerge(rate=0.5))
        moves[-1].useful = _USEFUL_SPLITS
    return moves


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
    tabled: bool = True  # every change is followed by a table of death rates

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
        served = {move.species.name for move in self.mutations if move.is_thorough()}
        return served == set(self.model.species)

    def room(self) -> dict[str, int]:
        """The slots that the moves count on."""
        rooms = [move.room() for move in self.mutations]
        return {name: max(room.get(name, 0) for room in rooms) for name in self.model.species}

    def adapt(
        self,
        samples: Mapping[str, WarmupSamples],
        state: State,
        cores: int,
        idle: Sequence[Move] = (),
    ) -> None:
        """Have the moves that are not `idle` learn, each from its species' samples if it has one.

        Given a second core, the births learn there, since they keep nothing but what is `tuned`.
        """

        def learn(moves: Sequence[Move]) -> list[dict[str, Any]]:
            for move in moves:
                _adapt_in_time(move, samples.get(move.species.name), state)
            return [part.tuned for move in moves for part in move.parts()]

        births = [birth for birth in self.births.values() if birth not in idle]
        later = self.mutations
        if cores > 1 and births:
            # A mutation that meets its species' birth may read what that has just learned.
            later = [move for move in later if type(move).meet is not Mutation.meet]
            apart = [move for move in self.mutations if move not in later]
            learned = run_jobs([partial(learn, apart), partial(learn, births)], cores)[1]
            parts = [part for birth in births for part in birth.parts()]
            for part, tuned in zip(parts, learned, strict=True):
                part.tuned = tuned
        else:
            learn(births)
        learn(later)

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

    def balanced_rates(
        self,
        counts: Mapping[str, float],
        accepted: Mapping[str, float],
        easy: bool = False,
        full: Sequence[str] = (),
    ) -> list[float]:
        """Rates for `moves`, with those of default moves shifted to where they are needed.

        Births go where they are accepted, and mutations where the parameters are. A mutation that
        the run can do without earns its rate. `accepted` holds what is known, by `Move.key`.
        The run is `easy` if its chains agree without a ladder. Those species are `full` that have
        not left their largest count.
        """
        acceptance = {name: accepted.get(m.key, _ORDINARY) for name, m in self.births.items()}
        need = {n: max(1.0, counts[n]) * len(s.names) for n, s in self.model.species.items()}
        best = max(acceptance.values(), default=0.0) or 1.0
        use = {name: max(_LEAST_USE, (rate / best) ** 0.5) for name, rate in acceptance.items()}
        repeating = easy and any(acceptance.values()) and self.repeats
        pace = 1 + _PACE * min(1.0, best / _BRISK) ** 2 if repeating else 1.0
        rates = []
        for moves, merit in ((list(self.births.values()), use), (self.mutations, need)):
            shifted = {m.species.name: merit[m.species.name] for m in moves if m.automatic}
            for move in moves:
                name = move.species.name
                fair = merit[name] * len(shifted) / sum(shifted.values()) if move.automatic else 1
                fair = max(fair, _LEAST_FAIR * isinstance(move, Mutation))
                share = move.demand(fair) if move.automatic else 1
                if move.automatic and isinstance(move, Birth):
                    share *= 1 + _RENEWAL_BOOST * acceptance[name] ** _RENEWAL_ONSET
                    share *= _LEAST_USE if name in full else 1
                if move.automatic and (isinstance(move, Birth) or name == GLOBALS):
                    share *= pace
                if move.automatic and isinstance(move, Mutation) and move.useful:
                    earned = accepted.get(move.key, move.useful) / move.useful
                    share *= min(1.0, max(_LEAST_EARNED, earned**0.5))
                rates.append(move.rate * share)
        for new, rate in zip(self.mutations, rates[len(self.births) :], strict=True):
            for i, old in enumerate(self.moves):
                if new.automatic and isinstance(old, new.supplants) and old.species is new.species:
                    rates[i] *= max(_LEAST_EARNED, 1 - rate / new.rate)
        # An event of several proposals takes longer, and would crowd the others out.
        times = [m.tuned["times"] if m.automatic and m in self.repeats else 1 for m in self.moves]
        return [rate / n**0.5 for rate, n in zip(rates, times, strict=True)]


def make_plan(
    model: Model, birth: Choice[Birth], mutation: Choice[Mutation], tempered: bool = False
) -> Plan:
    plan = Plan(model, {}, [])
    for name, species in model.species.items():
        if species.count.fixed and isinstance(birth, Mapping) and name in birth:
            raise ConfigError(f"{name!r} has a fixed count, so it takes no birth proposal.")
        if not species.count.fixed:
            births = _resolve(birth, Birth, AutoBirth(), model, species, tempered)
            plan.births[name] = (births[0] if len(births) == 1 else MixedBirth(births)).bind(
                model, species
            )
        mutations = _resolve(mutation, Mutation, AutoMutation(), model, species, tempered)
        if species.simplex and not any(move.moves_weights for move in mutations):
            mutations.append(WeightExchange(sum(move.rate for move in mutations) * _WEIGHT_SHARE))
        if species.coordinates.any_discrete and not any(m.moves_discrete for m in mutations):
            mutations.append(DiscreteStep(sum(move.rate for move in mutations) * _WEIGHT_SHARE))
        for move in mutations:
            if isinstance(move, mode_jump.ModeJump) and plan.jump is not None:
                continue  # one serves the whole model
            plan.mutations.append(move.bind(model, species))
            if name in plan.births:
                plan.mutations[-1].meet(plan.births[name])
            plan.mutations[-1].require(
                not (
                    tempered
                    and any(isinstance(part, Kernel) for part in plan.mutations[-1].parts())
                ),
                "it cannot run at other temperatures; use Metropolis mutations or no tempering",
            )
    return plan


def _resolve(
    choice: Choice[M], kind: type[M], default: M, model: Model, species: Species, tempered: bool
) -> list[M]:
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
