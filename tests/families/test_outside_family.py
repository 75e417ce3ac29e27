"""A family written outside the package, with public names alone, is used as a shipped one is."""

import numpy as np
import pytest
import torch
from harness import QUICK, assert_exact

import samsara_torch as st
from samsara_torch import moves


class Trade(moves.Mutation):
    """Pass mass between two coins, which leaves their sum alone."""

    def propose(self, state: st.State) -> moves.Proposal:
        society = state.society
        pair = society.contents("coin", society["coin"].pick_pair())
        step = 0.3 * society.randn(1, 1)
        edit = st.Edit("coin", pair.slots, pair.values + torch.cat([step, -step], 1), pair.alive)
        return moves.Proposal(edit, society.new_zeros(), society["coin"].count > 1)


class Light(moves.Birth):
    independent = True

    def sample(self, society):
        return 1 - society.rand(1).sqrt()

    def log_prob(self, theta, society):
        return (2 * (1 - theta[..., 0])).log()


class Purses(st.Family):
    def births(self, model, species, tempered):
        return [Light(), moves.PriorBirth()]

    def mutations(self, model, species, tempered):
        return [Trade(), moves.GaussianMutation()]

    def search(self, model, society, beta, max_count):
        three = model.society({"coin": [{"mass": model.likelihood.mass / 3}] * 3})
        return three.repeat(society.size), 12_345

    def chain_range(self, model):
        return 40, 40

    def shortest_warmup(self, model, chains):
        return 1500

    def quantities(self, model, society):
        return {"heaviest coin": (society["coin"]["mass"] * society["coin"].alive).amax(1)}

    def curves(self, model):
        grid = torch.linspace(0, 1, 5)

        def lighter(society):
            return society["coin"].sum(society["coin"]["mass"][..., None] <= grid).double()

        return {"lighter": st.Curve(grid, lighter)}


class Weighing(st.Likelihood):
    """The coins' total mass was measured. The cache holds that sum."""

    family = Purses()
    mass = 1.5

    def __call__(self, society):
        return self.prepare(society)["total"]

    def _cache(self, mass) -> st.Cache:
        return {"mass": mass, "total": -2 * (mass - self.mass) ** 2}

    def prepare(self, society):
        return self._cache(society["coin"].sum(society["coin"]["mass"]))

    def leave_one_out(self, society, cache, name, removable):
        return (
            self._cache(cache["mass"][:, None] - society[name]["mass"])["total"]
            - cache["total"][:, None]
        )

    def change(self, old, cache, edit: st.Edit, new, active):
        before = old.contents(edit.species, edit.slots)
        step = edit.values[..., 0] * edit.alive - before.values[..., 0] * before.alive
        pending = self._cache(cache["mass"] + step.sum(1))
        return pending["total"] - cache["total"], pending


MODEL = st.Model(st.Species("coin", {"mass": (0, 1)}, st.PoissonCount(2, maximum=8)), Weighing())


def test_its_defaults_quantities_and_curves_are_used():
    result = st.sample(MODEL, generations=300, **QUICK)
    accepted = {move["move"]: move["accepted"] for move in result.summary["moves"]}
    assert accepted["Trade"] > 100 and "heaviest coin" in result.summary["diagnostics"]
    assert result.chains == 40 and result.summary["warmup_events"] >= 12_345 + 1500 * 40
    lighter = result.reconstructions["lighter"]
    assert lighter["median"][0] == 0 and lighter["high_68"][-1] == result.quantiles("coin", [0.84])


def test_chains_start_where_its_search_says():
    short = {"generations": 1, "chains": 4, **QUICK}
    settings = {"max_generations": 1}
    found = st.sample(MODEL, warmup=settings, **short).counts("coin")
    unsearched = st.sample(MODEL, warmup={**settings, "search": False}, **short).counts("coin")
    assert np.abs(found - 3).max() <= 1 and unsearched.max() <= 1


@pytest.mark.long
def test_it_is_exact_and_its_parts_are_the_ones_checked():
    assert_exact(MODEL)
    report = st.check(MODEL, device=QUICK["device"])
    assert report.passed and "Light+PriorBirth" in str(report) and "Trade" in str(report)
