"""The step has no host sync and no stray CPU tensor, and keeps its invariants."""

import copy

import numpy as np
import pytest
import torch
from harness import QUICK, assert_exact, blobs, mixture
from signal_problems import bumps, lines
from step_cases import CASES
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import samsara_torch as st
from samsara_torch import moves
from samsara_torch.engine.evolver import Evolver
from samsara_torch.model import skipping
from samsara_torch.model.placement import place


def warmed(name):
    sampler = CASES[name]()
    while not sampler.warm:
        sampler.warm_up()
    return sampler


@pytest.fixture(scope="module", params=CASES)
def sampler(request):
    """Warmed up once for all the tests that take it, none of which writes to its chains."""
    return warmed(request.param)


def schedules(evolver):
    return sorted({evolver.schedule(generation) for generation in range(2000)})


class NoCpuTensors(TorchDispatchMode):
    """Meta tensors refuse to be read, but some operations let a CPU tensor mix with them."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        for leaf in tree_leaves((args, kwargs, result)):
            if isinstance(leaf, torch.Tensor) and leaf.ndim:
                assert leaf.is_meta, f"{function} touches a {leaf.device} tensor"
        return result


def test_step_runs_on_the_meta_device(sampler, monkeypatch):
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", False)
    cpu, ladder = sampler.evolver, copy.copy(sampler.ladder)
    evolver = Evolver(place(sampler.plan, "meta"), cpu.rule, cpu.clock, cpu.ladder)
    ladder.tuned, order, clock = place((ladder.tuned, sampler.order, sampler.clock), "meta")
    society = sampler.society.to("meta")
    with NoCpuTensors(), torch.no_grad():
        chains = evolver.begin(society, ladder.beta(order), clock)
        for scheduled in schedules(evolver):
            chains, record = evolver.step(chains, scheduled)
        if cpu.ladder > 1:
            chains, order = ladder.swap(evolver, chains, order, 0, record.active)
    assert record.weight.is_meta and record.weight.shape == (society.size,)
    assert all(chains.state.society[n].values.shape == society[n].values.shape for n in society)


@pytest.mark.parametrize(
    "problem, mutation",
    [
        (blobs, None),
        (mixture, None),
        (bumps, [moves.FisherSweep(0.3), moves.SplitMerge(), moves.BlockJump(rate=0.5)]),
        (lines, [moves.FisherMutation(), moves.SplitMerge(), moves.FisherSweep(rate=0.2)]),
    ],
)
@pytest.mark.long
def test_the_fixed_shape_path_is_exact_too(problem, mutation):
    """What a GPU runs: no chain is skipped."""
    with skipping.fixed_shapes():
        assert_exact(problem(), None, mutation, chains=128)


SEVERAL_AT_ONCE = (
    moves.Recount,
    moves.CellSweep,
    moves.LayerDraw,
    moves.Telescope,
    moves.BlockJump,
)


def test_masks_and_caches_stay_consistent(sampler):
    evolver, model = sampler.evolver, sampler.model
    with sampler.own_generator():
        chains = sampler.begin()
        for generation in range(120):
            before = chains.state.society
            scheduled = evolver.schedule(generation)
            chains, record = evolver.step(chains, scheduled)
            after = chains.state.society
            if not any(isinstance(evolver.moves[i], SEVERAL_AT_ONCE) for i in scheduled):
                assert (sum((after[n].count - before[n].count).abs() for n in after) <= 1).all()
            for species in model.species.values():
                population = after[species.name]
                assert species.count_table[population.count].isfinite().all()
                assert population.values.isfinite().all()
                assert species.supports(population.values, after)[population.alive].all()
                if species.simplex:
                    torch.testing.assert_close(
                        population.sum(population["weight"]), after.new_zeros() + 1
                    )
        state, cached = evolver.survey(chains)
        torch.testing.assert_close(state.cache["total"], model.likelihood(after))
        torch.testing.assert_close(state.log_prior, model.log_prior(after))
        for species, removal in cached.items():
            alive = removal.removable
            without = model.likelihood(after.without_each(species, alive)).view(alive.shape)
            expected = without - state.cache["total"][:, None]
            found = removal.likelihood.expand_as(expected)
            torch.testing.assert_close(found[alive], expected[alive], atol=1e-5, rtol=1e-6)
            fresh = evolver.births[species].log_prob_members(after)
            torch.testing.assert_close(removal.log_birth[alive], fresh[alive])


def test_auto_takes_cuda_where_there_is_one(monkeypatch):
    from samsara_torch.entry.devices import find_device

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 0)
    assert find_device("auto") == torch.device("cuda", 0)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert find_device("auto") == torch.device("cpu")


def test_a_bad_birth_in_loud_data_does_not_overflow():
    species = st.Species("s", {"x": (1, 2)}, st.PoissonCount(1))
    model = st.Model(species, st.IndependentLikelihood({"s": lambda x: -1e6 * x}))
    result = st.sample(
        model,
        rates="fixed_birth",
        chains=8,
        generations=200,
        warmup={"max_generations": 0},
        **QUICK,
    )
    assert result.counts("s").max() == 1 and np.isfinite(result.weights).all()
    assert result.count_posterior("s") == {0: 1.0}


@pytest.mark.long
def test_storage_grows_without_truncating():
    model = st.Model(st.Species("s", {"x": (0, 1)}, st.PoissonCount(60)))
    result = st.sample(model, birth=moves.PriorBirth(rate=5), chains=32, generations=1500, **QUICK)
    estimate = result.estimate("s")
    assert abs(estimate.mean - 60) < 4.5 * estimate.error < 4 and result.counts("s").max() > 80
