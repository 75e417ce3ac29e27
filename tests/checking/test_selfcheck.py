"""`check` passes what is right and names what is wrong."""

import math

import pytest
import torch
from harness import blobs, mixture
from signal_problems import lines, waves
from torch.distributions import Gamma, Normal

import samsara_torch as st
from samsara_torch import moves

QUICK = {"chains": 128, "generations": 300}


def model(likelihood=None):
    return st.Model(st.Species("s", {"x": Gamma(3.0, 2.0)}, st.FlatCount()), likelihood)


def failures(*arguments, **settings):
    return {f.part: f.detail for f in st.check(*arguments, **QUICK, **settings).failures}


class NarrowBirth(moves.Birth):
    def __init__(self, width, claimed, offset=0.0):
        super().__init__()
        self.width, self.claimed, self.offset = width, claimed, offset

    def sample(self, society):
        return 1.5 + self.width * society.randn(1)

    def log_prob(self, theta, society):
        return Normal(1.5, self.claimed).log_prob(theta[..., 0]) + self.offset


class Stretch(moves.Metropolis):
    def __init__(self, hastings):
        super().__init__()
        self.hastings = hastings

    def candidate(self, theta, society):
        step = 0.5 * society.randn(1)
        return theta * step.exp(), step[:, 0] * self.hastings


class Shrink(moves.Kernel):
    def update(self, society):
        return 0.8 * self.species.prior.sample(society.repeat(society["s"].slots)).view_as(
            society["s"].values
        )


def test_right_moves_of_ones_own_pass():
    report = st.check(model(), birth=NarrowBirth(1.0, 1.0), mutation=Stretch(True), **QUICK)
    assert report.passed and len(report.findings) == 5, report


@pytest.mark.parametrize(
    "problem, mutation",
    [(blobs, "mitosis"), (mixture, "gibbs"), (waves, "fisher"), (lines, "fisher")],
)
@pytest.mark.long
def test_shipped_parts_pass(problem, mutation):
    assert not failures(problem(), mutation=mutation)


@pytest.mark.parametrize(
    "birth",
    [
        NarrowBirth(1.0, 1.2),
        NarrowBirth(1.0, 1.0, math.log(1.2)),
        NarrowBirth(1e-6, 1e-6, math.log(2)),
    ],
)
@pytest.mark.long
def test_a_birth_with_a_wrong_density_is_named(birth):
    assert list(failures(model(), birth=birth)) == ["birth NarrowBirth of s, density"]


def test_a_missing_hastings_term_is_named():
    found = failures(model(), mutation=Stretch(False))
    assert list(found) == ["mutation Stretch of s"] and "Hastings" in found["mutation Stretch of s"]


@pytest.mark.long
def test_a_wrong_kernel_is_named():
    assert list(failures(model(), mutation=Shrink())) == ["mutation Shrink of s"]


class WrongRemoval(st.Likelihood):
    def __call__(self, society):
        return -society["s"].sum(society["s"]["x"])

    def leave_one_out(self, society, cache, name, removable):
        return -society["s"]["x"]


@pytest.mark.parametrize(
    "likelihood, part, detail",
    [
        (lambda s: s["s"]["x"], "likelihood", "shape"),
        (lambda s: -s["s"]["x"].sum(1), "likelihood", "empty slots"),
        (lambda s: s["s"].sum(s["s"]["x"] * torch.arange(s["s"].slots)), "likelihood", "order"),
        (
            lambda s: s["s"].count - s["s"].count.double().mean(),
            "likelihood",
            "mixes the societies",
        ),
        (lambda s: s["s"].sum((s["s"]["x"] - 1).log()), "likelihood", "nan"),
        (lambda s: s["t"], "likelihood", "no species 't'"),
        (WrongRemoval(), "incremental likelihood", "leave_one_out"),
    ],
)
def test_a_wrong_likelihood_is_named(likelihood, part, detail):
    found = failures(model(likelihood))
    assert list(found) == [part] and detail in found[part]
