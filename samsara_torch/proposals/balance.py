"""How warm-up shares the generations among the default moves. A user's own moves keep their rates.

Births go to the species where they are accepted, and mutations to where the parameters are. Any
rates give the same posterior, so these rules only affect the speed.
"""

from collections.abc import Mapping, Sequence

from samsara_torch.model.society import GLOBALS
from samsara_torch.proposals.base import Birth, Move, Mutation
from samsara_torch.proposals.plan import Plan

_UNMEASURED_BIRTHS = 0.1
"""The acceptance assumed for births until it is measured: an ordinary one, which earns no boost."""
_LEAST_BIRTHS = 0.03
"""A species' least share of births, relative to the largest: its count must still move."""
_LEAST_MUTATIONS = 0.3
"""The floor under a species' share of mutations: even one parameter must keep up with the rest."""
_LEAST_EARNED = 0.05
"""The floor under the share of its rate that a mutation keeps, so that it is still measured."""
_RENEWAL_BOOST = 10
"""Births that are nearly always accepted renew individuals better than mutations do. Their rate is
multiplied by 1 + _RENEWAL_BOOST * acceptance ** _RENEWAL_ONSET."""
_RENEWAL_ONSET = 6
"""This power keeps the boost away from births that are accepted less than about 60% of the time."""
_EASY_BOOST = 2.5
"""Where the chains agree early, repeated mutations add little. The rates of births and of the
globals' moves are then multiplied by up to one plus this."""
_EASY_ACCEPTANCE = 0.4
"""The acceptance of births that earns the full boost, which is quadratic below it."""
_SPARE_BIRTHS = 0.01
"""The rate of births that a mutation makes too, as a share of its own."""
_BETWEEN_THOROUGH = 4
"""Cheap events per long one (`Mutation.is_thorough`). By default one generation in five is stored,
so more long ones would go unseen. A random walk of the globals also needs several to keep up."""


def balanced_rates(
    plan: Plan,
    counts: Mapping[str, float],
    acceptance: Mapping[str, float],
    easy: bool,
    at_cap: Sequence[str],
) -> list[float]:
    """A rate for each of the moves of `plan`.

    Args:
        plan: The moves.
        counts: Each species' mean count.
        acceptance: The acceptance rates that have been measured, by `Move.key`.
        easy: Whether the chains agree without tempering.
        at_cap: The species that have not left their largest count.
    """
    births = {name: acceptance.get(m.key, _UNMEASURED_BIRTHS) for name, m in plan.births.items()}
    best = max(births.values(), default=0.0)
    birth_shares = _shares(
        list(plan.births.values()),
        {name: max(_LEAST_BIRTHS, (x / (best or 1.0)) ** 0.5) for name, x in births.items()},
    )
    mutation_shares = _shares(
        plan.mutations,
        {name: max(1.0, counts[name]) * len(s.names) for name, s in plan.model.species.items()},
    )
    boost = 1 + _EASY_BOOST * min(1.0, best / _EASY_ACCEPTANCE) ** 2 if easy and plan.repeats else 1

    def for_birth(move: Birth) -> float:
        name = move.species.name
        renewal = 1 + _RENEWAL_BOOST * births[name] ** _RENEWAL_ONSET
        capped = _LEAST_BIRTHS if name in at_cap else 1
        return move.demand(birth_shares[name]) * renewal * capped * boost

    def for_mutation(move: Mutation) -> float:
        name = move.species.name
        factor = move.demand(max(mutation_shares[name], _LEAST_MUTATIONS))
        factor *= boost if name == GLOBALS else 1
        if move.useful:
            earned = acceptance.get(move.key, move.useful) / move.useful
            factor *= min(1.0, max(_LEAST_EARNED, earned**0.5))
        return factor

    rates = [m.rate * (for_birth(m) if m.automatic else 1) for m in plan.births.values()]
    rates += [m.rate * (for_mutation(m) if m.automatic else 1) for m in plan.mutations]
    for new, rate in zip(plan.mutations, rates[len(plan.births) :], strict=True):
        for i, old in enumerate(plan.moves):
            replaced = isinstance(old, new.supplants) and old.species.name in new.serves()
            if not (new.automatic and replaced and old is not new and old.automatic):
                continue
            if isinstance(old, Birth):  # kept for a run that is resumed without a compiler
                rates[i] = _SPARE_BIRTHS * rate
            else:
                rates[i] *= 0 if new.is_thorough() else max(_LEAST_EARNED, 1 - rate / new.rate)
    for move in plan.repeats:
        if move.automatic:  # an event of several steps takes longer, and would crowd the others out
            rates[plan.moves.index(move)] /= move.tuned["times"] ** 0.5
    return _filled(plan, rates)


def _filled(plan: Plan, rates: list[float]) -> list[float]:
    """`rates`, with enough steps of the globals, or else births, between thorough events."""
    moves = [move for move in plan.moves if move.automatic]
    cheap = [m for m in moves if m.species.name == GLOBALS]
    if any(isinstance(m, Mutation) and m.is_thorough() for m in cheap):
        return rates  # long events of the globals take turns with the others
    cheap = cheap or [m for m in moves if isinstance(m, Birth)]
    ticks = {
        move: rate * (1 + (isinstance(move, Birth) and not plan.tabled))
        for move, rate in zip(plan.moves, rates, strict=True)
    }
    wanted = sum(ticks[m] for m in moves if isinstance(m, Mutation) and m.is_thorough())
    factor = max(1, _BETWEEN_THOROUGH * wanted / (sum(ticks[m] for m in cheap) or 1))
    return [rate * (factor if m in cheap else 1) for m, rate in zip(plan.moves, rates, strict=True)]


def _shares(moves: Sequence[Move], merit: Mapping[str, float]) -> dict[str, float]:
    """`merit`, scaled to a mean of one over the species that have a default among `moves`."""
    served = {move.species.name: merit[move.species.name] for move in moves if move.automatic}
    return {name: x * len(served) / sum(served.values()) for name, x in served.items()}
