"""The harness rejects samplers that are wrong in the ways that this method invites."""

import math
from functools import cache

import pytest
import torch
from harness import assert_exact, assert_rejected, blobs, coupled, mixture

import samsara_torch as st
from samsara_torch import moves
from samsara_torch.engine import birth_death
from samsara_torch.engine.clocks import InTurn, Tick, _race
from samsara_torch.engine.evolver import Evolver
from samsara_torch.engine.newcomers import Newcomers
from samsara_torch.engine.rates import FixedBirth, Varying
from samsara_torch.engine.sampler import Sampler
from samsara_torch.model.society import Edit
from samsara_torch.model.state import Trial

pytestmark = pytest.mark.long


def sampler_with(kind):
    return type("Altered", (Sampler,), {"evolver_class": kind})


@cache
def uneven():
    """Newcomers differ widely in merit, and so the total rate varies widely."""
    species = st.Species("s", {"x": (0, 1)}, st.PoissonCount(2))
    return st.Model(species, st.IndependentLikelihood({"s": lambda x: 0.7 - 6 * x}))


class FreshCandidateInTheRate(Evolver):
    """The paper's varying rates, taken literally: min(1, A) of a new draw enters the total."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        always_born = type("AlwaysBorn", (Varying,), {"log_keep": FixedBirth.log_keep})()
        for process in self.birth_deaths.values():
            process.rule = always_born

    def log_rates(self, state, removals):
        ((name, birth),) = self.births.items()
        society = state.society
        everyone = torch.ones_like(state.beta, dtype=torch.bool)
        candidate, log_birth = drawn = Newcomers(birth).draw(society, everyone)
        self.birth_deaths[name].newcomers.draw = lambda *_: drawn
        edit = Edit(name, society[name].vacancy(), candidate, everyone[:, None])
        log_a = Trial(self.model, state, edit, everyone).log_ratio + society[name].count.log1p()
        rates = super().log_rates(state, removals)
        rates[:, 0] += (log_a - log_birth[:, 0]).clamp(max=0)
        return rates


def test_a_fresh_candidate_in_the_total_rate_is_rejected():
    assert_exact(uneven(), moves.PriorBirth())
    assert_rejected(uneven(), moves.PriorBirth(), kind=sampler_with(FreshCandidateInTheRate))


class OneEventEach(InTurn):
    def tick(self, log_rates, lanes, memory):
        turn = memory["turn"]
        column, log_total = _race(torch.where(lanes == turn[:, None], log_rates, -math.inf))
        return Tick(column, (-log_total).exp(), log_total, {**memory, "turn": 1 - turn})


class TurnsCountedInEvents(Evolver):
    def __init__(self, plan, rule, clock, ladder):
        super().__init__(plan, rule, OneEventEach(2, 1.0), ladder)


def test_one_event_per_species_in_turn_is_rejected():
    kind = sampler_with(TurnsCountedInEvents)
    assert_rejected(coupled(), kind=kind, rates="fixed_birth", species_order="turn")


class MutatesOnSchedule(Evolver):
    """Every chain mutates when a mutation is scheduled, whether or not its tick fired."""

    def _apply(self, chains, index, active, tuning):
        super()._apply(chains, index, chains.lag == 0, tuning)


def test_mutating_at_a_fixed_generation_is_rejected():
    chosen = moves.PriorBirth(), moves.PriorMutation(rate=3)
    assert_exact(uneven(), *chosen, rates="fixed_birth")
    assert_rejected(uneven(), *chosen, rates="fixed_birth", kind=sampler_with(MutatesOnSchedule))


def test_the_count_does_not_follow_the_schedule(monkeypatch):
    """Here every birth is kept, so each of its generations could flip every count's parity."""
    model = st.Model(st.Species("s", {"x": (0, 1)}, st.PoissonCount(2.5)))
    chosen = moves.PriorBirth(rate=0.4), moves.PriorMutation(rate=0.6)
    assert_exact(model, *chosen)
    monkeypatch.setattr(birth_death, "_RESTING", -1)
    assert_rejected(model, *chosen)


class SwapsBlindToRates(Evolver):
    """Hides the total rate from temperature swaps, which then target p instead of p * rate."""

    stepping = False

    def step(self, *arguments):
        self.stepping = True
        result = super().step(*arguments)
        self.stepping = False
        return result

    def log_rates(self, state, removals):
        return super().log_rates(state, removals) if self.stepping else state.beta[:, None] * 0


def test_a_swap_that_ignores_the_total_rate_is_rejected():
    # The prior's mean count is 0.1 and the posterior's 1, so death rates differ tenfold.
    species = st.Species("s", {"x": (0, 1)}, st.PoissonCount(0.1))
    model = st.Model(species, st.IndependentLikelihood({"s": lambda x: math.log(10) + 0 * x}))
    expected = {"count of s": (1.0, 0.0), "p(0 of s)": (math.exp(-1), 0.0)}
    settings = {
        "rates": "fixed_birth",
        "temperatures": 2,
        "thin": 1,
        "generations": 1500,
        "expected": expected,
    }
    chosen = moves.PriorBirth(), moves.PriorMutation(rate=0.2)
    assert_exact(model, *chosen, **settings)
    assert_rejected(model, *chosen, kind=sampler_with(SwapsBlindToRates), **settings)


class NoJacobian(st.MixtureSpecies):
    def log_jacobian(self, log_rest, count):
        return 0 * log_rest


@pytest.mark.parametrize("rates", ["fixed_birth", "varying"])
def test_a_dropped_jacobian_is_rejected(rates):
    right = mixture()
    species = right.species["mix"]
    model = st.Model(NoJacobian("mix", species.prior, species.count), right.likelihood)
    assert_rejected(model, moves.NIWBetaBirth(), rates=rates, generations=300)


class NoHastings(moves.MitosisMutation):
    def candidate(self, theta, society):
        new, log_ratio = super().candidate(theta, society)
        return new, 0 * log_ratio


def test_a_dropped_hastings_term_is_rejected():
    assert_rejected(blobs(), moves.PriorBirth(rate=0.1), NoHastings(0.7))


class OneWayRows(moves.NeighbourStep):
    """Never steps the first of a row down, which the way back would have to."""

    def propose(self, state):
        proposal = super().propose(state)
        before = state.society.contents("blob", proposal.edit.slots).values
        proposal.valid &= (proposal.edit.values - before)[:, 0, 0] >= 0
        return proposal


def test_a_neighbour_step_that_cannot_be_undone_is_rejected():
    assert_rejected(blobs(), moves.PriorBirth(rate=0.03), OneWayRows(3), generations=1500)


class Unweighted(Sampler):
    def advance(self):
        block = super().advance()
        block.draws.weights[:] = 1
        return block


def test_ignoring_the_waiting_times_is_rejected():
    assert_rejected(blobs(), kind=Unweighted, rates="fixed_birth")


class Cramped(Sampler):
    """Starts every block with no spare slot, so that chains stall all the time."""

    def advance(self):
        self.society = st.Society(
            {n: p.resized(max(1, int(p.count.max()))) for n, p in self.society.populations.items()}
        )
        return super().advance()


@pytest.mark.parametrize(
    "settings",
    [{}, {"temperatures": 2}, {"species_order": "turn"}],
    ids=["plain", "tempered", "turn"],
)
def test_stalling_for_room_leaves_no_bias(settings):
    species = st.Species("s", {"x": (0, 1)}, st.PoissonCount(3))
    model = st.Model(species, st.IndependentLikelihood({"s": lambda x: x - 0.5}))
    assert_exact(model, moves.PriorBirth(), kind=Cramped, chains=16, generations=3000, **settings)
