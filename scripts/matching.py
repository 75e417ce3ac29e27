"""The rule by which a catalogue is scored against injected sources.

An entry matches an injected source of its species if its posterior mean template differs from the
source's by at most 0.6 of the source's norm, both whitened. Matches are one to one. An entry's SNR
is the norm of that mean template.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

from samsara_torch import Result

MISMATCH, LOUD, SURE = 0.6, 8.0, 0.9


@dataclass
class Score:
    loud: int  # injected sources that are loud
    claimed: int  # entries with probability > SURE that are loud
    missed: list[str]
    false: list[str]


def score(
    result: Result,
    name: str,
    truth: torch.Tensor,
    whitened: Callable[[torch.Tensor], torch.Tensor],
    loud: float = LOUD,
) -> Score:
    """`whitened` maps individuals [n, P] to their summed whitened template [m]."""
    entries = [source for source in result.catalog(name) if source.probability > SURE]
    picks = [np.searchsorted(s.weights.cumsum(), np.arange(0.5, 64) / 64) for s in entries]
    found = [
        _sparse(whitened(torch.from_numpy(s.draws[i])) / 64)
        for s, i in zip(entries, picks, strict=True)
    ]
    injected = [_sparse(whitened(individual[None])) for individual in truth]
    true_snr, found_snr = (np.array([np.linalg.norm(t[1]) for t in ts]) for ts in (injected, found))
    overlaps = np.array([[_dot(a, b) for b in found] for a in injected]).reshape(
        len(injected), len(found)
    )
    squares = true_snr[:, None] ** 2 + found_snr**2 - 2 * overlaps
    mismatch = np.sqrt(squares.clip(0)) / true_snr[:, None]
    pairs = zip(*linear_sum_assignment(np.where(mismatch <= MISMATCH, mismatch, 10)), strict=True)
    matches = {i: j for i, j in pairs if mismatch[i, j] <= MISMATCH}
    return Score(
        int((true_snr >= loud).sum()),
        int((found_snr >= loud).sum()),
        [
            f"SNR {snr:.1f} at {truth[i].tolist()}"
            for i, snr in enumerate(true_snr)
            if snr >= loud and i not in matches
        ],
        [
            f"SNR {snr:.1f} at {list(entries[j].median.values())}"
            for j, snr in enumerate(found_snr)
            if snr >= loud and j not in matches.values()
        ],
    )


def _sparse(template: torch.Tensor) -> tuple[int, np.ndarray]:
    """Where a template's support starts, and its values from there to its end."""
    values = template.numpy()
    support = np.flatnonzero(values)
    return int(support[0]), values[support[0] : support[-1] + 1].copy()


def _dot(a: tuple[int, np.ndarray], b: tuple[int, np.ndarray]) -> float:
    start, end = max(a[0], b[0]), min(a[0] + len(a[1]), b[0] + len(b[1]))
    return (
        float(a[1][start - a[0] : end - a[0]] @ b[1][start - b[0] : end - b[0]])
        if start < end
        else 0.0
    )
