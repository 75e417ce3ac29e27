"""The latest draws of a run under way, in bounded memory, for live views."""

from collections import deque

import numpy as np

from samsara_torch.model.draws import Draws

_CHAINS = 16
"""Chains that are kept, which are enough for a live view."""
_BLOCKS = 128
"""Blocks whose log-posterior is kept, for the live autocorrelation."""
_SOCIETIES = 256
"""Societies that are kept, for the bands of the live reconstructions."""


class Recent:
    def __init__(self) -> None:
        self._series: deque[np.ndarray] = deque(maxlen=_BLOCKS)
        self._societies: deque[Draws] = deque(maxlen=_SOCIETIES // _CHAINS)

    def __bool__(self) -> bool:
        return bool(self._series)

    def add(self, draws: Draws) -> None:
        self._series.append(np.stack([draws.log_posterior[:_CHAINS], draws.weights[:_CHAINS]]))
        # With fewer chains, more draws of each, so that bands rest on as many societies.
        step = max(1, len(draws) * min(_CHAINS, len(draws.weights)) // _CHAINS)
        kept = slice((len(draws) - 1) % step, None, step)
        self._societies.append(draws.select(kept, slice(_CHAINS)))

    def series(self) -> tuple[np.ndarray, np.ndarray]:
        """Log-posterior and weights [chains, draws] of a few chains, at consecutive draws."""
        log_posterior, weights = np.concatenate(self._series, 2)
        return log_posterior, weights

    def societies(self) -> Draws:
        """A few societies from each recent block, its last draw among them."""
        return Draws.join(list(self._societies))
