"""Reading a stored run's draws back, a segment at a time."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from samsara_torch.errors import ConfigError, StorageError
from samsara_torch.inputs.kinds import grouped
from samsara_torch.model.draws import Draws
from samsara_torch.model.society import Society
from samsara_torch.storage.folder import CHECKPOINT, Store, segment_name
from samsara_torch.storage.header import column_names
from samsara_torch.storage.ledger import ALIVE, Ledger
from samsara_torch.storage.segments import decode
from samsara_torch.storage.trees import Tree

INDIVIDUALS = ("/species/*/values", "/species/*/lifetime", "/species/*/chain")
"""The large entries of a segment, which are skipped where only counts and weights are read."""
CHUNK = 2**19
"""Individuals decoded at a time, about."""


class StoredRun:
    """The draws of a run as of the last checkpoint before it was opened."""

    def __init__(self, store: Store) -> None:
        self._store, self._stamp, self._header = store, store.stamp(), store.header()
        if not store.has(CHECKPOINT):
            raise StorageError(f"The run in {store.folder} has saved nothing yet: no {CHECKPOINT}.")
        self._checkpoint = self._read(CHECKPOINT, skip=("/sampler", "/books"))
        self._species = {
            name: {**entry, "parameters": column_names(entry)}
            for name, entry in self._header["model"]["species"].items()
        }
        self._starts = np.cumsum([0, *self._checkpoint["progress"]["segments"]])
        self.config: dict[str, Any] = self._checkpoint["config"]
        """The resolved settings."""

    def _read(self, name: str, skip: tuple[str, ...] = ()) -> Tree:
        """A file of this run, and never of one that has taken its place."""
        try:
            return self._store.read(name, skip)
        finally:  # after reading, since a new run writes its header before anything else
            self._require_same_run()

    def _require_same_run(self) -> None:
        store = self._store
        present, stamp = store.has(CHECKPOINT), store.stamp()
        if not present or (
            stamp != self._stamp and store.header().get("id") != self._header.get("id")
        ):
            raise StorageError(
                f"The run in {store.folder} has been overwritten, moved or deleted since it was "
                "opened. Open what is there now with load, and give each run its own output."
            ) from None
        self._stamp = stamp

    @property
    def folder(self) -> Path | None:
        return self._store.folder

    @property
    def chains(self) -> int:
        return self._header["chains"]

    @property
    def draws(self) -> int:
        """Stored generations per chain."""
        return int(self._starts[-1])

    @property
    def species(self) -> dict[str, tuple[str, ...]]:
        """Each species' columns, one per entry of a vector. Globals are the species "globals"."""
        return {name: tuple(entry["parameters"]) for name, entry in self._species.items()}

    def labels(self, name: str) -> dict[str, tuple[str | int, ...]]:
        """The labels of a species' categories. Arrays of draws hold indices into them."""
        kinds = grouped(self._entry(name)["parameters"])
        return {key: kind.labels for key, (kind, _) in kinds.items() if kind.labels}

    def periods(self, name: str) -> dict[str, tuple[float, float]]:
        """The bounds of a species' periodic parameters."""
        return {key: (low, high) for key, (low, high) in self._entry(name)["periods"].items()}

    def positive(self, name: str) -> tuple[str, ...]:
        """A species' parameters whose prior covers the positive numbers, best seen in logs."""
        return tuple(self._entry(name)["positive"])

    @property
    def data(self) -> dict[str, np.ndarray]:
        return self._header["model"]["data"]

    @property
    def generations(self) -> np.ndarray:
        """The generation of each draw, [draw]."""
        return np.arange(self.draws) * self._header["thin"]

    @property
    def weights(self) -> np.ndarray:
        """The waiting time of each draw. Use it in every estimate."""
        return self._gather(lambda segment: segment["weights"])

    @property
    def log_posterior(self) -> np.ndarray:
        return self._gather(lambda segment: segment["log_prior"] + segment["log_likelihood"])

    @property
    def log_likelihood(self) -> np.ndarray:
        return self._gather(lambda segment: segment["log_likelihood"])

    def counts(self, name: str) -> np.ndarray:
        self._entry(name)
        return self._gather(lambda segment: segment["species"][name]["count"]).astype(np.int64)

    def count_trace(self, name: str, points: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Generations, counts and weights of at most `points` evenly spaced draws per chain."""
        self._entry(name)
        self._require_draws()
        step, parts = math.ceil(self.draws / points), []
        for first, segment in zip(self._starts, self._segments(INDIVIDUALS), strict=False):
            columns = segment["generations"], segment["species"][name]["count"], segment["weights"]
            parts.append([x[..., -first % step :: step].copy() for x in columns])
        generations, counts, weights = (np.concatenate(x, -1) for x in zip(*parts, strict=True))
        return generations, counts.astype(np.int64), weights

    def _gather(self, read: Callable[[Tree], np.ndarray]) -> np.ndarray:
        parts = [read(segment) for segment in self._segments(INDIVIDUALS)]
        return np.concatenate(parts, 1) if parts else np.empty((self.chains, 0))

    def _segments(self, skip: tuple[str, ...] = ()) -> Iterator[Tree]:
        return (self._read(segment_name(i), skip) for i in range(len(self._starts) - 1))

    def chunks(self, start: int = 0, stop: int | None = None, step: int = 1) -> Iterator[Draws]:
        """The draws `start:stop:step` of all chains, in pieces of bounded size."""
        wanted = range(self.draws)[start:stop:step]
        for i, (first, end) in enumerate(zip(self._starts, self._starts[1:], strict=False)):
            inside = wanted[
                max(0, -((wanted.start - first) // step)) : max(0, -((wanted.start - end) // step))
            ]
            if inside:
                segment = self._read(segment_name(i))
                slots = sum(int(entry["count"].max()) + 1 for entry in segment["species"].values())
                length = max(1, CHUNK // (slots * self.chains))
                for j in range(0, len(inside), length):
                    yield decode(segment, self._species, np.array(inside[j : j + length]) - first)

    def thinned(self, size: int = 4000, step: int | None = None) -> Draws:
        """About `size` evenly spaced draws over all chains, or every `step`-th of each chain."""
        self._require_draws()
        step = step or math.ceil(self.draws / math.ceil(size / self.chains))
        return Draws.join(list(self.chunks(start=(self.draws - 1) % step, step=step)))

    def society(self, generation: int) -> Society:
        """The society of every chain at a stored generation."""
        draw, rest = divmod(generation, self._header["thin"])
        if rest or not 0 <= draw < self.draws:
            thin = self._header["thin"]
            raise ConfigError(
                f"Generation {generation} is not stored; the multiples of {thin} below "
                f"{self.draws * thin} are."
            )
        return next(self.chunks(draw, draw + 1)).society

    def ledger(self, name: str) -> Ledger:
        """Each individual once with its birth and death generations, by chain and then birth."""
        self._entry(name)
        self._require_draws()
        if self._header["form"] != "ledger":
            raise ConfigError("This run holds snapshots; sample with storage.form=ledger.")
        parts = []
        for segment in self._segments():
            entry = segment["species"][name]
            ledger = Ledger(entry["values"], *(entry[k].astype(int) for k in ("lifetime", "chain")))
            alive = ledger.lifetime[:, 1] == ALIVE  # these are listed again in the next segment
            parts.append(ledger.rows(~alive))
            last = ledger.rows(alive)
        whole = Ledger.join([*parts, last])
        return whole.rows(np.lexsort((whole.lifetime[:, 0], whole.chain)))

    def _entry(self, name: str) -> Tree:
        if name not in self._species:
            raise ConfigError(f"There is no species {name!r}; this run has {list(self._species)}.")
        return self._species[name]

    def _require_draws(self) -> None:
        if not self.draws:
            raise StorageError(
                "This run stopped in warm-up and has no draws. Go on with resume=true."
            )
