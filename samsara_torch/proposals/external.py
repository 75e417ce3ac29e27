"""Mutations by a fixed-dimension sampler from another library, on the host."""

import importlib.util
import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from samsara_torch.model.society import Edit
from samsara_torch.model.state import State
from samsara_torch.proposals.base import Kernel

LogProb = Callable[[np.ndarray, np.ndarray], np.ndarray]


class ExternalSampler(Kernel):
    """Updates one uniformly chosen individual per chain with NumPy code. Define `run`.

    Args:
        rate: How often it is tried, relative to the other moves.
    """

    traceable = False
    follows_beta = True

    def run(self, theta: np.ndarray, log_prob: LogProb, random: np.random.Generator) -> np.ndarray:
        """Update one individual of each chain.

        Each row's update must leave its density invariant, and must not use the other rows.

        Args:
            theta: The present parameters [n, P], one row per chain that mutates.
            log_prob: `log_prob(points, rows)` is the log-posterior [m] with the individual of each
                of `rows` [m] moved to its row of `points` [m, P].
            random: The generator to draw from, so that runs can be repeated.

        Returns:
            The new parameters, [n, P].
        """
        raise NotImplementedError

    def apply(self, state: State, active: Tensor) -> Tensor:
        name, chains = self.species.name, active.nonzero()[:, 0]
        if not len(chains):
            return state.society[name].values
        society, beta = state.society.rows(chains), state.beta[chains]
        current, theta = self.choose_one(society)

        def with_points(points: Tensor, rows: Tensor) -> Edit:
            values = self.species.with_free(current.values[rows], points[:, None])
            return Edit(name, current.slots[rows], values, current.alive[rows])

        def log_prob(points: np.ndarray, which: np.ndarray) -> np.ndarray:
            rows = torch.as_tensor(which, dtype=torch.long, device=theta.device)
            moved, batch = torch.as_tensor(points).to(theta), society.rows(rows)
            inside = self.species.prior.log_prob(moved[:, None], batch)[:, 0] > -math.inf
            batch = batch.edited(with_points(moved.where(inside[:, None], theta[rows]), rows))
            total = self.model.log_prior(batch) + beta[rows] * self.model.likelihood(batch)
            return total.masked_fill(~inside, -math.inf).cpu().numpy()

        random = np.random.default_rng(int(torch.randint(2**62, ())))
        new = torch.as_tensor(self.run(theta.cpu().numpy().copy(), log_prob, random)).to(theta)
        everyone = torch.arange(len(chains), device=theta.device)
        updated = society.edited(with_points(new, everyone))[name].values
        return state.society[name].values.index_copy(0, chains, updated)


class Zeus(ExternalSampler):
    """Slice sampling by zeus (Karamanis, Beutler & Peacock 2021); needs the `zeus` extra.

    zeus would take directions from its other walkers, which over a few steps come to depend on the
    individual being moved. Here each walker is one chain's individual, and directions are drawn
    from a fixed Gaussian, `scale` times as wide as the prior.

    Args:
        steps: How many slice steps one event makes.
        scale: The width of the directions, in widths of the prior. One number, a list, or a mapping
            by parameter.
        rate: How often it is tried, relative to the other moves.
    """

    def __init__(self, steps: int = 1, scale: float = 1.0, rate: float = 1.0) -> None:
        super().__init__(rate)
        self.steps, self.scale = steps, scale

    def setup(self) -> None:
        self.require(
            importlib.util.find_spec("zeus") is not None,
            'zeus is not installed; in the checkout, run pip install ".[zeus]"',
        )
        self.require_whole("steps", self.steps)
        scale = self.per_parameter("scale", self.scale)
        coordinates, centre = self.species.coordinates, self.species.centre
        stretch = torch.where(coordinates.logarithmic, centre.exp(), 1)
        self.widths = (scale * self.species.spread * stretch).numpy()

    def run(self, theta: np.ndarray, log_prob: LogProb, random: np.random.Generator) -> np.ndarray:
        import zeus

        # zeus needs an even number of walkers and does not say which one it is evaluating. So an
        # odd one out is doubled, and a last coordinate that never moves holds the row.
        rows = np.arange(len(theta) + len(theta) % 2) % len(theta)
        walkers, widths = np.column_stack([theta[rows], rows]), np.append(self.widths, 0)

        class Directions:
            def get_direction(self, others: np.ndarray, mu: float) -> tuple[np.ndarray, bool]:
                return widths * random.standard_normal(others.shape), False

        with _contained(random):
            sampler = zeus.EnsembleSampler(
                *walkers.shape,
                lambda points: log_prob(points[:, :-1], points[:, -1]),
                moves=Directions(),
                tune=False,
                vectorize=True,
                verbose=False,
                check_walkers=False,
            )
            sampler.run_mcmc(walkers, self.steps, progress=False)
        return sampler.get_chain()[-1, : len(theta), :-1]


@contextmanager
def _contained(random: np.random.Generator) -> Iterator[None]:
    """zeus draws from NumPy's global generator and replaces the root logger's handlers."""
    state, root = np.random.get_state(), logging.getLogger()
    handlers, level = root.handlers[:], root.level
    np.random.seed(random.integers(2**32))
    try:
        yield
    finally:
        np.random.set_state(state)
        root.handlers[:] = handlers
        root.setLevel(level)
