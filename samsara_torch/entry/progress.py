"""The progress bar."""

from collections.abc import Mapping
from typing import Any

from tqdm.auto import tqdm


class ProgressBar:
    """One line for warm-up, then one for sampling."""

    def __init__(self, shown: bool, generations: int | None) -> None:
        self.shown, self.generations = shown, generations
        self.bar: tqdm | None = None
        self.phase = ""

    def warming(self, events: int, found: Mapping[str, Any]) -> None:
        status = f"{found['phase']}, best log-posterior {found['best_log_posterior']:.1f}"
        if found["modes"]:
            status += f", modes {found['modes']}"
        self._show("warm-up", " events", events, None, status)

    def sampling(self, generations: int, status: str) -> None:
        self._show("sampling", " generations", generations, self.generations, status)

    def _show(self, phase: str, unit: str, done: int, total: int | None, status: str) -> None:
        if self.bar is None or phase != self.phase:
            self.close()
            self.phase = phase
            self.bar = tqdm(
                desc=phase,
                unit=unit,
                total=total,
                initial=done,
                mininterval=0.5,
                disable=not self.shown,
            )
        self.bar.set_postfix_str(status, refresh=False)
        self.bar.update(done - self.bar.n)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
