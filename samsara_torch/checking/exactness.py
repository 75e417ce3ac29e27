"""The exactness harness: does a sampler reproduce a distribution that is known by other means?

It compares the means of bounded, label-free statistics of the society, in Monte Carlo standard
errors. The tests put every move, rate rule and likelihood through it, and `check` does the same
for a user's.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from samsara_torch.diagnostics.batches import BatchSums
from samsara_torch.engine.sampler import Sampler
from samsara_torch.model.model import Model
from samsara_torch.model.society import Society
from samsara_torch.model.state import HOTTEST
from samsara_torch.results.derived import evaluate

LIMIT = 4.5
"""Standard errors. With 30 statistics, an exact sampler fails about once in 5,000 comparisons."""

Statistics = Callable[[Society], dict[str, Tensor]]
Means = dict[str, tuple[float, float]]
"""Each statistic's mean and its standard error."""


def label_free(model: Model) -> Statistics:
    """Counts, and sums over each population of its squashed parameters, alone and in pairs."""

    def statistics(society: Society) -> dict[str, Tensor]:
        found = {}
        for name, species in model.species.items():
            population, least = society[name], species.count.minimum
            if not species.count.fixed:
                found[f"count of {name}"] = population.count.double()
                for count in range(least, min(least + 4, len(species.count.table) - 1)):
                    found[f"p({count} of {name})"] = (population.count == count).double()
            u = species.coordinates.forward(species.free(population.values))
            u = ((u - species.centre) / species.spread / 2).tanh()
            size = population.count.clamp(min=1)
            for i, parameter in enumerate(species.prior.names):
                mean = population.sum(u[..., i]) / size
                found[f"mean {parameter} of {name}"] = mean
                found[f"mean square {parameter} of {name}"] = population.sum(u[..., i] ** 2) / size
                found[f"squared mean {parameter} of {name}"] = mean**2
            if u.shape[2] > 1:
                found[f"correlation within {name}"] = population.sum(u[..., 0] * u[..., -1]) / size
            if species.simplex:
                weight = population.values[..., 0]
                found[f"squared weights of {name}"] = population.sum(weight**2)
                found[f"weighted mean of {name}"] = population.sum(weight * u[..., 0])
        return found

    return statistics


@torch.no_grad()
def direct_means(model: Model, statistics: Statistics, size: int, beta: float = 1.0) -> Means:
    """Means under prior * likelihood ** beta, by weighting `size` independent draws from the prior.

    No chain and no incremental formula is involved. At beta = 1 it suits weak likelihoods only.
    """
    society = model.draw(size, seed=1)
    logs = max(beta, HOTTEST) * evaluate(model.likelihood, society, model.likelihood.size or 256)
    if model.joint_prior is not None:
        logs = logs + evaluate(model.joint_prior, society)
    weights = np.exp(logs - logs.max())
    weights /= weights.sum()
    means = {}
    for name, values in statistics(society).items():
        mean = float(weights @ values.numpy())
        means[name] = mean, float(np.linalg.norm(weights * (values.numpy() - mean)))
    return means


def sampled_means(
    sampler: Sampler, statistics: Statistics, generations: int
) -> tuple[Means, np.ndarray]:
    """Weighted means after warm-up, and each move's rejections and acceptances [labels, 2]."""
    while not sampler.warm:
        sampler.warm_up()
    names, sums, tally = [], None, np.zeros((len(sampler.evolver.labels), 2), int)
    while sums is None or sampler.generations < generations:
        block = sampler.advance()
        found = statistics(block.draws.society)
        names, sums = list(found), sums or BatchSums(sampler.options.chains, len(found))
        x = torch.stack(list(found.values()), 1).numpy()
        sums.add(x.reshape(*block.draws.weights.shape, -1), block.draws.weights)
        tally += block.tally
    estimates = dict(zip(names, sums.estimates(), strict=True))
    # An event that was never seen has no scatter, yet is only known to be rarer than 1 / ESS.
    floor = 1 / float(np.median([e.ess for e in estimates.values() if not e.constant] or [1e9]))
    return {name: (e.mean, max(e.error, floor)) for name, e in estimates.items()}, tally


@dataclass
class Comparison:
    """The statistic on which two sets of means differ most."""

    statistic: str
    found: float
    expected: float
    errors: float

    @property
    def passed(self) -> bool:
        return self.errors <= LIMIT

    def __str__(self) -> str:
        return (
            f"{self.statistic} is {self.found:.4g} where {self.expected:.4g} is expected "
            f"({self.errors:.1f} standard errors; the limit is {LIMIT})"
        )


def compare(found: Means, expected: Means) -> Comparison:
    rows = []
    for name, (truth, truth_error) in expected.items():
        mean, error = found[name]
        # The floor covers rounding in statistics that do not vary.
        errors = abs(mean - truth) / (math.hypot(error, truth_error) + 1e-9)
        rows.append(Comparison(name, mean, truth, math.inf if math.isnan(errors) else errors))
    return max(rows, key=lambda row: row.errors)
