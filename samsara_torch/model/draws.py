"""Weighted draws on the host: what the engine hands to storage and analysis."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from samsara_torch.model.society import Society


@dataclass
class Draws:
    """D stored generations of C chains. `society` is a batch of C * D, chain after chain."""

    generations: np.ndarray  # [D], counted from the end of warm-up
    weights: np.ndarray  # [C, D]
    log_prior: np.ndarray  # [C, D]
    log_likelihood: np.ndarray  # [C, D]
    society: Society

    def __len__(self) -> int:
        return len(self.generations)

    @property
    def log_posterior(self) -> np.ndarray:
        return self.log_prior + self.log_likelihood

    def counts(self, name: str) -> np.ndarray:
        """[C, D]"""
        return self.society[name].count.numpy().reshape(self.weights.shape)

    def values(self, name: str) -> np.ndarray:
        """[C, D, S, P], with NaN in empty slots."""
        population = self.society[name]
        padded = population.values.masked_fill(~population.alive[..., None], torch.nan).numpy()
        return padded.reshape(self.weights.shape + padded.shape[1:])

    def snapped(self) -> "Draws":
        """With whole numbers for discrete parameters, and shares that sum to one."""
        populations = {name: self.society[name].snapped() for name in self.society}
        return replace(self, society=Society(populations))

    def select(
        self, draws: np.ndarray | slice = slice(None), chains: np.ndarray | slice = slice(None)
    ) -> "Draws":
        rows = np.arange(self.weights.size).reshape(self.weights.shape)[chains][:, draws]
        return Draws(
            self.generations[draws],
            self.weights[chains][:, draws],
            self.log_prior[chains][:, draws],
            self.log_likelihood[chains][:, draws],
            self.society.rows(torch.from_numpy(rows.ravel())),
        )

    @staticmethod
    def side_by_side(parts: "Sequence[Draws]") -> "Draws":
        """The same generations of different chains."""
        return Draws(
            parts[0].generations,
            np.concatenate([part.weights for part in parts]),
            np.concatenate([part.log_prior for part in parts]),
            np.concatenate([part.log_likelihood for part in parts]),
            Society.concatenated([part.society for part in parts]),
        )

    @staticmethod
    def join(parts: "Sequence[Draws]") -> "Draws":
        """The same chains' `parts`, one after another."""
        return Draws(
            np.concatenate([part.generations for part in parts]),
            np.concatenate([part.weights for part in parts], 1),
            np.concatenate([part.log_prior for part in parts], 1),
            np.concatenate([part.log_likelihood for part in parts], 1),
            Society.concatenated([part.society for part in parts], len(parts[0].weights)),
        )
