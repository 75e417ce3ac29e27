"""Moves written with public names alone: whole-society proposals, own accept steps, wrappers."""

import copy
import math

import pytest
import torch
from harness import QUICK, assert_exact, assert_rejected, blobs, hierarchy, make_sampler, mixture
from partition_problems import steps

import samsara_torch as st
from samsara_torch import moves
from samsara_torch.errors import ConfigError, ModelError

BRIEF = {"generations": 300, "warmup_min": 100, "warmup_max": 100, "search": False}
TINY = {"chains": 4, "generations": 20, "warmup": {"max_generations": 20, "search": False}, **QUICK}
RARE_BIRTHS = moves.PriorBirth(rate=0.15)


def misleading(society):
    """A surrogate for `blobs` that pulls the wrong way."""
    blob = society["blob"]
    return -0.5 * blob.sum(blob["x"] + blob["angle"].cos())


class ShiftAll(moves.Mutation):
    """Moves the hyperparameter `centre` and every individual's x together."""

    def propose(self, state):
        society, shift = state.society, 0.7 * state.society.randn(1)
        for name in ("globals", "item"):
            values = society[name].values.clone()
            values[..., 0] += shift
            society = society.replace(name, society[name].like(values, society[name].alive))
        return moves.Proposal(society, society.new_zeros())


class OwnAcceptStep(moves.Mutation):
    """Steps every x at once, with its own accept test and a tuned size."""

    def setup(self):
        self.tuned["size"] = torch.tensor(0.01, dtype=torch.float64)

    def log_ratio(self, old, new):
        return new.log_posterior - old.log_posterior

    def step(self, state, active, tuning=None):
        old, name = state.society, self.species.name
        values = old[name].values.clone()
        values[..., 0] += self.tuned["size"] * old.randn(old[name].slots)
        new = old.replace(name, old[name].like(values, old[name].alive))
        log_ratio = self.log_ratio(state, self.updated(state, new, active)).where(active, -math.inf)
        accepted = moves.metropolis(log_ratio)
        if tuning is not None:
            size = self.tuned["size"]
            self.tuned["size"] = moves.adapt_step_size(
                size, active & tuning, accepted & tuning, 0.5
            )
        state = self.updated(state, new.where(accepted, old), accepted)
        return moves.Outcome(moves.stop_at_nan(state, log_ratio), active, accepted)


def test_a_proposal_of_a_whole_society_is_exact():
    mutation = {"item": [ShiftAll(), moves.PriorMutation()], "globals": moves.PriorMutation()}
    assert_exact(hierarchy(), moves.PriorBirth(rate=0.5), mutation, rates="constant", **BRIEF)


def test_a_move_with_its_own_accept_step_is_exact_and_tunes_itself():
    chosen = [OwnAcceptStep(), moves.PriorMutation(rate=0.5)]
    assert_exact(blobs(), moves.PriorBirth(rate=0.5), chosen, rates="constant", **BRIEF)
    sampler = make_sampler(blobs(), None, OwnAcceptStep(), rates="constant", search=False)
    while not sampler.warm:
        sampler.warm_up()
    rejected, accepted = sampler.advance().tally[1]
    assert accepted / (accepted + rejected) == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize(
    "move",
    [
        moves.Repeat(moves.PriorMutation(), 3),
        moves.Surrogate(moves.Repeat(moves.PriorMutation(), 2), misleading),
        pytest.param(
            [
                moves.Surrogate(moves.Repeat(moves.SplitMerge(), 3), misleading),
                moves.PriorMutation(),
            ],
            marks=pytest.mark.long,
        ),
    ],
    ids=["repeat", "surrogate", "surrogate that changes the count"],
)
def test_wrappers_are_exact(move):
    assert_exact(blobs(), moves.PriorBirth(rate=0.5), move, **BRIEF)


class Uncorrected(moves.Surrogate):
    def decide(self, state, proposal, active):
        proposal.log_ratio = torch.zeros_like(proposal.log_ratio)
        return super().decide(state, proposal, active)


class UntilAccepted(moves.Repeat):
    def step(self, state, active, tuning=None):
        tried = active
        for _ in range(self.times):
            state, _, accepted = self.move.step(state, active, tuning)
            active = active & ~accepted
        return moves.Outcome(state, tried, tried & ~active)


@pytest.mark.long
@pytest.mark.parametrize(
    "wrong",
    [Uncorrected(moves.PriorMutation(), misleading), UntilAccepted(moves.PriorMutation(), 8)],
    ids=["a surrogate that is not divided out", "repeats that end on a success"],
)
def test_wrong_wrappers_are_rejected(wrong):
    assert_rejected(blobs(), RARE_BIRTHS, wrong, **BRIEF)


def counting_model(sizes):
    def log_likelihood(society):
        sizes.append(society.size)
        return -society["s"].sum(society["s"]["x"])

    return st.Model(st.Species("s", {"x": (0, 1)}, st.FlatCount(1, 1)), log_likelihood)


def test_only_possible_proposals_cost_an_evaluation():
    sizes = []
    model = counting_model(sizes)
    state = st.State.of(model, model.draw(5, seed=0), torch.ones(5, dtype=torch.float64))
    new = model.draw(5, seed=1)
    new["s"].values[0] = 2.0  # outside the prior
    log_ratio = torch.tensor([0, -math.inf, 0, 0, 100.0], dtype=torch.float64)
    valid, active = torch.arange(5) != 2, torch.arange(5) != 3
    sizes.clear()
    move = moves.Mutation().bind(model, model.species["s"])
    after, tried, accepted = move.decide(state, moves.Proposal(new, log_ratio, valid), active)
    assert sizes == [1]
    assert tried.tolist() == [True, True, False, False, True]
    assert accepted.tolist() == [False, False, False, False, True]
    torch.testing.assert_close(after.cache["total"], model.likelihood(after.society))


def test_the_total_is_right_at_once_under_a_likelihood_that_puts_work_off():
    """A mixture leaves its sums to the next step, but a move may read the total before that."""
    model, everyone = mixture(), torch.ones(5, dtype=torch.bool)
    old, new = (model.draw(5, slots={"mix": 6}, seed=seed) for seed in (0, 1))
    move, beta = moves.Mutation().bind(model, model.species["mix"]), old.new_zeros() + 1
    updated = move.updated(st.State.of(model, old, beta), new, everyone)
    decided = move.decide(st.State.of(model, old, beta), moves.Proposal(new, 1e3 * beta), everyone)
    for state in (updated, decided.state):
        torch.testing.assert_close(state.cache["total"], model.likelihood(new))


def test_a_repeated_gibbs_move_is_still_a_gibbs_move():
    repeated = moves.Repeat(moves.BlockedGibbs(), 2)
    assert len(make_sampler(mixture(), None, repeated).plan.mutations) == 1  # it moves the weights
    with pytest.raises(ConfigError, match="other temperatures"):
        make_sampler(mixture(), None, repeated, temperatures=2)


def test_the_accept_test_keeps_nan_and_refuses_minus_infinity():
    logs = torch.tensor([math.nan, -math.inf, 0.0, math.inf]).repeat(100, 1)
    assert (moves.metropolis(logs) == torch.tensor([True, False, True, True])).all()


class NanRatio(moves.Metropolis):
    def candidate(self, theta, society):
        return theta.flip(0), society.new_zeros() + math.nan


class NanInOwnStep(OwnAcceptStep):
    def log_ratio(self, old, new):
        return old.log_prior * math.nan


@pytest.mark.parametrize(
    "move",
    [
        NanRatio(),
        NanInOwnStep(),
        moves.Repeat(NanRatio(), 3),
        moves.Surrogate(NanRatio(), st.Society.new_zeros),
    ],
    ids=["proposal", "own step", "repeat", "surrogate"],
)
def test_a_ratio_of_nan_stops_the_run(move):
    with pytest.raises(ModelError, match="proposal ratio is NaN"):
        st.sample(counting_model([]), mutation=move, **TINY)


class NamesItsWidthStep(moves.PriorMutation):
    step = 0.1


@pytest.mark.parametrize(
    "move, message",
    [
        (moves.Repeat(moves.PriorMutation(), 0), "times must be a positive whole number"),
        (moves.Repeat(moves.PriorBirth(), 2), "it wraps a Mutation"),
        (moves.Surrogate(moves.PriorMutation(), 3), "it needs a function or a Likelihood"),
        (moves.Surrogate(OwnAcceptStep(), misleading), "does not satisfy detailed balance"),
        (NamesItsWidthStep(), "`step` hides a method"),
    ],
)
def test_misuse_is_refused(move, message):
    with pytest.raises(ConfigError, match=message):
        make_sampler(blobs(), None, move)


def test_a_partitions_sweep_marks_a_prior_of_nan_and_does_not_reject_it():
    model = copy.copy(steps())
    society = model.draw(4, seed=0)
    state = st.State.of(model, society, society.new_zeros() + 1)
    model.joint_prior = lambda society: society.new_zeros() + math.nan
    move = moves.ValueDraw().bind(model, model.likelihood.partition)
    active = torch.tensor([True, False, True, False])
    assert move.step(state, active).state.log_prior.isnan().tolist() == active.tolist()
