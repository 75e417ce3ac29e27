"""Tones with aliases, and peaks that compete for too few individuals, with weights by quadrature.

Amplitudes have Gaussian priors, so they integrate out in closed form. Each problem can be written
with templates or as a plain function, and has the same answer either way.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.special import logsumexp, softmax
from torch import Tensor
from torch.distributions import ExpTransform, Normal, TransformedDistribution, Uniform, Weibull

import samsara_torch as st

Problem = tuple[st.Model, Callable[[st.Society], Tensor], np.ndarray]

LIGHTEST = 0.01
"""A problem needs two modes above this weight."""
HEAVIEST = 0.95
"""No mode may have more weight than this."""


def several(weights: np.ndarray) -> bool:
    return bool((weights > LIGHTEST).sum() >= 2 and weights.max() < HEAVIEST)


def exactly(value: float) -> Tensor:
    return torch.tensor(value, dtype=torch.float64)


def balanced(
    random: np.random.Generator, logs: list[np.ndarray], least: int
) -> tuple[st.CountPrior, np.ndarray]:
    """A count prior that gives each count some weight, and then the weights of all the modes.

    `logs[i]` holds the log evidence of each mode with `least + i` individuals.
    """
    prior = np.array([random.uniform(-3, 0) - logsumexp(x) for x in logs])
    table = torch.from_numpy(prior - prior.max())
    weights = softmax(np.concatenate([x + p for x, p in zip(logs, prior, strict=True)]))
    return st.CountPrior(lambda n: table, least, least + len(logs) - 1), weights


def model_of(
    species: st.Species,
    x: np.ndarray,
    y: np.ndarray,
    template: Any,
    plain: bool,
    noise: tuple[float, float] | None = None,
) -> st.Model:
    shared = {"noise": noise} if noise else None
    if not plain:
        sigma: Any = (lambda noise: noise) if noise else 1.0
        return st.Model(species, st.SignalLikelihood(x, y, {"s": template}, sigma), globals=shared)

    def log_likelihood(society: st.Society, x: Tensor, y: Tensor) -> Tensor:
        each = template(x, *society["s"].values[..., None].unbind(2))
        sigma = society.globals["noise"] if noise else society.new_zeros() + 1
        return -0.5 * (y - society["s"].sum(each)).square().sum(1) / sigma**2 - len(y) * sigma.log()

    return st.Model(species, st.FunctionLikelihood(log_likelihood, x=x, y=y), globals=shared)


def aliases(random: np.random.Generator, plain: bool) -> Problem:
    """One tone or none, seen about once a day. The modes are no tone, and bands of frequency."""
    while True:
        size, days = int(random.integers(25, 60)), int(random.integers(60, 100 if plain else 400))
        t = np.sort(random.choice(days, size, replace=False)) + random.normal(
            0, 10 ** random.uniform(-2.5, -1.5), size
        )
        amplitude, top = 10 ** random.uniform(0.1, 0.8), float(random.choice([1, 1.5, 2]))
        y = amplitude * np.cos(2 * np.pi * random.uniform(0.1, 0.4) * t + 1) + random.normal(
            size=size
        )
        by_period, noise = random.random() < 0.5, (0.5, 2.0) if random.random() < 0.4 else None
        step = 1 / (15 * days * amplitude * math.sqrt(size))
        f = np.arange(0.02 + step / 2, top, step)
        nodes, spans = np.polynomial.legendre.leggauss(48)
        sigmas, spans = (1.25 + 0.75 * nodes, spans) if noise else (np.ones(1), np.ones(1))
        null = -y @ y / (2 * sigmas**2) - size * np.log(sigmas) + np.log(spans)
        parts = []
        for chunk in np.array_split(f, len(f) // 5000 + 1):
            angle = 2 * np.pi * chunk[:, None] * t
            basis = np.stack([np.cos(angle), np.sin(angle)], 1)
            power, axes = np.linalg.eigh(basis @ basis.transpose(0, 2, 1))
            match, power = np.einsum("fij,fi->fj", axes, basis @ y)[..., None], power[..., None]
            gain = match**2 / (sigmas**2 * (power + (sigmas / amplitude) ** 2))
            gain = (gain - np.log1p(power * (amplitude / sigmas) ** 2)).sum(1) / 2
            parts.append(logsumexp(gain + null, 1))
        density = 1 / (f * math.log(top / 0.02)) if by_period else np.full_like(f, 1 / (top - 0.02))
        logs, band = np.concatenate(parts) + np.log(density * step), (f / 0.5).astype(int)
        bands = np.array([logsumexp(logs[band == b]) for b in range(band.max() + 1)])
        least = int(plain and amplitude > 2.5 or random.random() < 0.3)
        count, weights = balanced(random, [np.array([logsumexp(null)]), bands][least:], least)
        if several(weights) and (softmax(bands) > LIGHTEST).sum() >= 2:
            break
    origin = 0 if plain else float(random.choice([0, 2_459_000]))

    def tone(t: Tensor, a: Tensor, p: Tensor, phase: Tensor) -> Tensor:
        return a * (2 * math.pi * (t / p if by_period else t * p) + phase).sin()

    periods = Uniform(exactly(-math.log(top)), exactly(math.log(50)))
    priors: dict[str, Any] = {
        "a": Weibull(exactly(math.sqrt(2) * amplitude), exactly(2)),
        "p": TransformedDistribution(periods, ExpTransform()) if by_period else (0.02, top),
        "phase": (0, 2 * math.pi),
    }

    def mode(society: st.Society) -> Tensor:
        p = society["s"]["p"]
        return society["s"].sum(((1 / p if by_period else p) / 0.5).long() + 1) - least

    species = st.Species("s", priors, count, periodic=["phase"])
    return model_of(species, t + origin, y, tone, plain, noise), mode, weights


def peaks(random: np.random.Generator, plain: bool) -> Problem:
    """Three peaks of unequal width, for at most two individuals. A mode is which are taken."""
    x, edges = np.linspace(0, 1, 120), torch.tensor([1 / 3, 2 / 3], dtype=torch.float64)
    narrowest, growth = random.uniform(0.008, 0.015), random.uniform(0.5, 3)

    def peak(x: Tensor, height: Tensor, center: Tensor) -> Tensor:
        return height * (-0.5 * ((x - center) / (narrowest * (1 + growth * center))) ** 2).exp()

    centers = (torch.arange(2400, dtype=torch.float64) + 0.5) / 2400
    shapes, third = (
        peak(torch.from_numpy(x), exactly(1), centers[:, None]).numpy(),
        np.arange(2400) // 800,
    )
    norms, pairs = (shapes**2).sum(1), [(i, j) for i in range(3) for j in range(i, 3)]
    while True:
        snr, spread = random.uniform(6, 14), random.uniform(4, 10)
        true, y = (
            (800 * (np.arange(3) + random.uniform(0.25, 0.75, 3))).astype(int),
            random.normal(size=x.size),
        )
        for i in true:  # each peak gets about the same gain, noise included
            wanted = math.sqrt(snr**2 + random.uniform(-5, 5))
            y += shapes[i] * (wanted * math.sqrt(norms[i]) - shapes[i] @ y) / norms[i]
        match, power = shapes @ y, norms + spread**-2
        one = (match**2 / power - np.log(power * spread**2)) / 2 - math.log(2400)
        cross = shapes @ shapes.T
        det = power[:, None] * power - cross**2
        square = (
            (match**2)[:, None] * power
            + power[:, None] * match**2
            - 2 * cross * match[:, None] * match
        )
        two = (square / det - np.log(det * spread**4)) / 2 - 2 * math.log(2400)
        singles = np.array([logsumexp(one[third == i]) for i in range(3)])
        doubles = np.array(
            [logsumexp(two[third == i][:, third == j]) + math.log(1 + (i != j)) for i, j in pairs]
        )
        least, most = sorted(random.integers(1, 3, 2).tolist())
        count, weights = balanced(random, [singles, doubles][least - 1 : most], least)
        if several(weights):
            break

    def mode(society: st.Society) -> Tensor:
        s, where = society["s"], torch.bucketize(society["s"]["center"].contiguous(), edges)
        i, j = where.where(s.alive, 3).amin(1), where.where(s.alive, -1).amax(1)
        return torch.where(s.count == 1, i, 3 * (least == 1) + j + i * (5 - i) // 2)

    priors: dict[str, Any] = {"height": Normal(exactly(0), exactly(spread)), "center": (0, 1)}
    return model_of(st.Species("s", priors, count), x, y, peak, plain), mode, weights
