"""Small models with integers, categories and vectors, and one that can be enumerated."""

import itertools
import math
from collections import Counter
from functools import cache

import numpy as np
import torch
from scipy import stats
from torch import distributions as td

import samsara_torch as st

SIZES, TAGS, MOODS, MOST = range(1, 6, 2), ("a", "b", "c"), ("calm", "wild"), 3


def _tag_chances(k):
    return {"a": 1 + k, "b": 2, "c": 1}


def _score(total, marked, k, wild):
    return -0.08 * (total - 2 * k - 3) ** 2 + marked * (0.9 * wild - 0.4) + 0.3 * k * wild


def _in_torch(society):
    item, shared = society["item"], society.globals
    marked = item.sum((item["tag"] == "b").double())
    return _score(item.sum(item["size"]), marked, shared["k"], (shared["mood"] == "wild").double())


def _in_numpy(society):
    item, shared = society["item"], society["globals"]
    marked = (item["tag"] == "b").sum()
    return _score(item["size"].sum(), marked, shared["k"], shared["mood"] == "wild")


@cache
def countable(numpy=False):
    """Nothing but discrete parameters, in individuals and in globals, with one conditional."""
    parameters = {"size": SIZES, "tag": lambda k: _tag_chances(k)}
    species = st.Species("item", parameters, st.PoissonCount(1.5, maximum=MOST))
    likelihood = st.NumpyLikelihood(_in_numpy) if numpy else _in_torch
    return st.Model(species, likelihood, globals={"k": stats.binom(3, 0.4), "mood": MOODS})


def tallies(society):
    """What `enumerated` gives the means of."""
    item, shared = society["item"], society.globals
    found = {f"p({n})": item.count == n for n in range(MOST + 1)}
    for k, mood in itertools.product(range(4), MOODS):
        found[f"p({k}, {mood})"] = (shared["k"] == k) & (shared["mood"] == mood)
    for size, tag in itertools.product(SIZES, TAGS):
        found[f"mean {size}{tag}"] = item.sum(
            ((item["size"] == size) & (item["tag"] == tag)).long()
        )
    return {name: x.double() for name, x in found.items()}


@cache
def enumerated(beta):
    """Sums over every state of `countable`, in plain Python."""
    sums, whole = Counter(), 0.0
    for k, mood, n in itertools.product(range(4), MOODS, range(MOST + 1)):
        chances = _tag_chances(k)
        prior = math.comb(3, k) * 0.4**k * 0.6 ** (3 - k) * 1.5**n / math.factorial(n)
        for items in itertools.product(itertools.product(SIZES, TAGS), repeat=n):
            total, marked = sum(size for size, _ in items), sum(tag == "b" for _, tag in items)
            weight = prior * math.exp(beta * _score(total, marked, k, mood == "wild"))
            weight *= math.prod(chances[t] / sum(chances.values()) / len(SIZES) for _, t in items)
            whole += weight
            for key in (f"p({n})", f"p({k}, {mood})", *(f"mean {s}{t}" for s, t in items)):
                sums[key] += weight
    return {key: (total / whole, 0.0) for key, total in sums.items()}


@cache
def vectors():
    """Joint, independent and conditional vectors, shares, and an integer with no upper end."""
    parameters = {
        "place": stats.multivariate_normal([0, 1], [[1, 0.6], [0.6, 1]]),
        "visits": td.Poisson(2.0),
        "group": lambda shares: td.Categorical(shares),
        "kick": lambda spread: td.Normal(spread.new_zeros(2), spread),
    }
    species = st.Species("item", parameters, st.PoissonCount(1.5, maximum=4))

    def log_likelihood(society):
        item = society["item"]
        pull = item["place"][..., 0] * item["kick"][..., 1].tanh() + (item["group"] == 2)
        return 0.3 * item.sum(pull - 0.5 * item["visits"]) + society.globals["shares"][:, 0]

    priors = {"shares": td.Dirichlet(torch.tensor([2.0, 1.0, 3.0])), "spread": (0.5, 1.5)}
    return st.Model(species, log_likelihood, globals=priors)


def peak(x, amplitude, centre, shape, order=1):
    z = (x - centre) * order / 0.15
    return amplitude * torch.where(shape == "gauss", (-(z**2) / 2).exp(), 1 / (1 + z**2))


@cache
def shaped_peaks():
    """A template with a category and an integer, over a background of a vector."""
    x = np.linspace(0, 1, 12)
    data = 1.3 * np.exp(-(((x - 0.4) / 0.15) ** 2) / 2) + np.random.default_rng(0).normal(size=12)
    parameters = {
        "amplitude": (0.2, 2),
        "centre": (0, 1),
        "shape": ["gauss", "lorentz"],
        "order": range(1, 4),
    }
    species = st.Species("peak", parameters, st.PoissonCount(1.2, maximum=4))
    likelihood = st.SignalLikelihood(
        x, data, {"peak": peak}, 1.0, background=lambda x, c: c[0] + c[1] * x
    )
    return st.Model(species, likelihood, globals={"c": [st.Normal(0, 0.4), (-0.5, 0.5)]})
