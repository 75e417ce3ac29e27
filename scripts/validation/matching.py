"""The rule by which a catalogue is scored against injected sources.

An entry matches an injected source of its species if its posterior mean template differs from the
source's by at most 0.6 of the source's norm, both whitened. Matches are one to one. An entry's SNR
is the norm of that mean template.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from samsara_torch import Result

MISMATCH = 0.6
"""The largest difference of two templates that match, relative to the injected one's norm."""
LOUD = 8.0
"""The SNR from which a source must be found, and from which an entry must be real."""
SURE = 0.9
"""An entry with a higher probability counts as a claim."""
Piece = tuple[int, np.ndarray]
"""Where a template's support starts, and its values from there to its end."""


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
    whitened: Callable[[torch.Tensor], torch.Tensor | Piece],
    loud: float = LOUD,
) -> Score:
    """`whitened` maps individuals [n, P] to their summed whitened template [m], or its piece."""
    entries = [source for source in result.catalog(name) if source.probability > SURE]
    picks = [np.searchsorted(s.weights.cumsum(), np.arange(0.5, 64) / 64) for s in entries]
    sums = (whitened(torch.from_numpy(s.draws[i])) for s, i in zip(entries, picks, strict=True))
    found = [(start, values / 64) for start, values in map(_sparse, sums)]
    injected = [_sparse(whitened(individual[None])) for individual in truth]
    true_snr, found_snr = (np.array([np.linalg.norm(t[1]) for t in ts]) for ts in (injected, found))
    starts, ends = np.array([(start, start + len(x)) for start, x in found]).reshape(-1, 2).T
    pairs = [
        (i, j)
        for i, (start, x) in enumerate(injected)
        for j in np.flatnonzero((starts < start + len(x)) & (ends > start))
        if found_snr[j] ** 2 - 2 * _dot(injected[i], found[j])
        <= (MISMATCH**2 - 1) * true_snr[i] ** 2
    ]
    cells = tuple(np.array(pairs, np.int32).reshape(-1, 2).T)
    graph = csr_array((np.ones(len(pairs)), cells), shape=(len(injected), len(found)))
    matches = maximum_bipartite_matching(graph, "column")
    return Score(
        int((true_snr >= loud).sum()),
        int((found_snr >= loud).sum()),
        [
            f"SNR {snr:.1f} at {truth[i].tolist()}"
            for i, snr in enumerate(true_snr)
            if snr >= loud and matches[i] < 0
        ],
        [
            f"SNR {snr:.1f} at {list(entries[j].median.values())}"
            for j, snr in enumerate(found_snr)
            if snr >= loud and j not in matches
        ],
    )


def _sparse(template: torch.Tensor | Piece) -> Piece:
    if isinstance(template, tuple):
        return template
    values = template.numpy()
    support = np.flatnonzero(values)
    return int(support[0]), values[support[0] : support[-1] + 1].copy()


def _dot(a: Piece, b: Piece) -> float:
    start, end = max(a[0], b[0]), min(a[0] + len(a[1]), b[0] + len(b[1]))
    return float(a[1][start - a[0] : end - a[0]] @ b[1][start - b[0] : end - b[0]])
