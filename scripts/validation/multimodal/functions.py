"""Plain functions: change points by enumeration, and Gaussians in closed form."""

import itertools
import math

import numpy as np
import torch
from scipy.special import logsumexp, softmax
from torch import Tensor

import samsara_torch as st
from validation.multimodal.signals import Problem, balanced, several


def changes(random: np.random.Generator) -> Problem:
    """Steps in unit noise, with the levels integrated out, and too few change points for them all.

    A mode is how many change points lie in each third of the series.
    """
    size, variance = 60, 9.0
    while True:
        true = np.arange(3) * 20 + random.integers(5, 15, 3)
        y = (np.searchsorted(true, np.arange(size), "right") % 2) * random.uniform(1.5, 3.5)
        y = y - y.mean() + random.normal(size=size)
        sums = torch.from_numpy(np.concatenate([[0], y.cumsum()]))
        least, most = sorted(random.integers(1, 4, 2).tolist())
        logs, kinds = [], []
        for k in range(least, most + 1):
            cuts = torch.cartesian_prod(*[torch.arange(size)] * k).view(-1, k)
            fits = (_evidence(cuts, sums, variance) - k * math.log(size)).numpy()
            kind = (4 ** (cuts // 20)).sum(1).numpy()
            kinds += np.unique(kind).tolist()
            logs.append(np.array([logsumexp(fits[kind == one]) for one in np.unique(kind)]))
        count, weights = balanced(random, logs, least)
        if several(weights):
            break

    def log_likelihood(society: st.Society, sums: Tensor) -> Tensor:
        cuts = society["s"]["position"].long().where(society["s"].alive, size)
        return _evidence(cuts, sums, variance)

    def mode(society: st.Society) -> Tensor:
        kind = society["s"].sum(4 ** (society["s"]["position"].long() // 20))
        return (kind[:, None] == torch.tensor(kinds)).long().argmax(1)

    species = st.Species("s", {"position": (0, size)}, count)
    return st.Model(species, st.FunctionLikelihood(log_likelihood, sums=sums)), mode, weights


def _evidence(cuts: Tensor, sums: Tensor, variance: float) -> Tensor:
    """Of segments that begin at `cuts` [B, S], given the data's running `sums`."""
    edges = torch.nn.functional.pad(cuts.sort(1).values, (1, 0))
    edges = torch.nn.functional.pad(edges, (0, 1), value=len(sums) - 1)
    lengths, totals = edges.diff(dim=1).double(), sums[edges].diff(dim=1)
    return (totals**2 / (lengths + 1 / variance) - (lengths * variance).log1p()).sum(1) / 2


def gaussians(random: np.random.Generator) -> Problem:
    """Narrow, tilted Gaussians in one or two individuals and a global that each drags along."""
    columns = int(random.integers(1, 3))
    while True:
        counts = random.integers(1, 3, random.integers(2, 6))
        weights = softmax(random.uniform(-4, 0, len(counts)))
        means = [random.uniform(0.2, 0.8, 1 + k * columns) for k in counts]
        places = np.concatenate([mean[1:].reshape(-1, columns) for mean in means])
        gaps = [np.linalg.norm(a - b) for a, b in itertools.combinations(places, 2)]
        if several(weights) and min(gaps) > 0.04:
            break
    width, modes = 10 ** random.uniform(-3, -2.3), []
    for mean in means:
        axes = np.linalg.qr(random.normal(size=(len(mean),) * 2))[0]
        widths = width * 10 ** (random.uniform(-0.2, 0.2) + random.uniform(-0.3, 0.3, len(mean)))
        modes.append(
            (torch.from_numpy(mean), torch.from_numpy(axes / widths), -np.log(widths).sum())
        )

    def terms(society: st.Society) -> Tensor:
        population, found = society["s"], []
        values = population.values.take_along_dim(
            population.alive.argsort(dim=1, descending=True, stable=True)[..., None], 1
        )
        values = torch.cat([values, values[:, :1]], 1)  # two slots at least
        for k, weight, (mean, whiten, level) in zip(counts.tolist(), weights, modes, strict=True):
            squares = [
                (
                    (
                        torch.cat([society.globals["g"][:, None], values[:, order].flatten(1)], 1)
                        - mean
                    )
                    @ whiten
                )
                .square()
                .sum(1)
                for order in map(list, itertools.permutations(range(k)))
            ]
            level = level + math.log(weight / k) - len(mean) / 2 * math.log(2 * math.pi)
            found.append(
                ((-0.5 * torch.stack(squares)).logsumexp(0) + level).where(
                    population.count == k, -math.inf
                )
            )
        return torch.stack(found, 1)

    count = st.FlatCount(int(counts.min()), int(counts.max()))
    species = st.Species("s", {f"x{i}": (0, 1) for i in range(columns)}, count)
    model = st.Model(species, lambda society: terms(society).logsumexp(1), globals={"g": (0, 1)})
    return model, lambda society: terms(society).argmax(1), weights
