"""The paper's ledger: each individual once, with the generations at which it came and went."""

from typing import NamedTuple

import numpy as np

ALIVE = -1
"""The death generation of an individual that has not died."""


class Ledger(NamedTuple):
    """Individual i is in chain `chain[i]` for generations `lifetime[i, 0] <= g < lifetime[i, 1]`.

    An accepted mutation is a death and a birth.
    """

    values: np.ndarray  # [n, P]
    lifetime: np.ndarray  # [n, 2]
    chain: np.ndarray  # [n]

    @staticmethod
    def join(parts: "list[Ledger]") -> "Ledger":
        return Ledger(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    def narrowed(self) -> "Ledger":
        """The same, with its whole numbers in as few bytes as they need."""
        lifetime, chain = (
            x.astype(np.min_scalar_type(-1 - int(x.max(initial=0)))) for x in self[1:]
        )
        return Ledger(self.values, lifetime, chain)

    def rows(self, index: np.ndarray) -> "Ledger":
        return Ledger(*(column[index] for column in self))

    def members(self, generations: np.ndarray) -> np.ndarray:
        """The individuals [m, P] alive at ascending `generations`, by chain and then generation."""
        first, end = np.searchsorted(generations, self.lifetime.T)
        lengths = np.where(self.lifetime[:, 1] == ALIVE, len(generations), end) - first
        entry = np.repeat(np.arange(len(lengths)), lengths)
        draw = np.arange(len(entry)) - (lengths.cumsum() - lengths - first)[entry]
        key = self.chain[entry].astype(np.int64) * len(generations) + draw
        return self.values[entry[np.argsort(key, kind="stable")]]


class Bookkeeper:
    """Finds the ledger's entries by comparing each slot with the stored generation before.

    That serves any move, and tempering, without their help.
    """

    def __init__(self, values: np.ndarray, born: np.ndarray) -> None:
        self.values = values  # [C, S, P] the last society seen
        self.born = born  # [C, S] birth generations; negative in empty slots

    @classmethod
    def empty(cls, chains: int, parameters: int) -> "Bookkeeper":
        return cls(np.zeros((chains, 0, parameters)), np.zeros((chains, 0), np.int64))

    def add(self, values: np.ndarray, alive: np.ndarray, generations: np.ndarray) -> Ledger:
        """Take in `values` [C, D, S, P] and `alive` [C, D, S]; return those who died."""
        slots = max(alive.shape[2], self.born.shape[1])
        values = np.concatenate([_pad(self.values[:, None], slots, 0), _pad(values, slots, 0)], 1)
        born = _pad(self.born[:, None], slots, -1)
        alive = np.concatenate([born >= 0, _pad(alive, slots, False)], 1)
        changed = alive[:, 1:] != alive[:, :-1]
        for column in np.moveaxis(values, 3, 0):
            changed |= column[:, 1:] != column[:, :-1]
        born = np.concatenate([born, np.where(changed, generations[:, None], -1)], 1)
        np.maximum.accumulate(born, axis=1, out=born)
        self.values, self.born = values[:, -1].copy(), np.where(alive[:, -1], born[:, -1], -1)
        chain, draw, slot = np.nonzero(changed & alive[:, :-1])
        lifetime = np.stack([born[chain, draw, slot], generations[draw]], 1)
        return Ledger(values[chain, draw, slot], lifetime, chain.astype(np.int32))

    def survivors(self) -> Ledger:
        chain, slot = np.nonzero(self.born >= 0)
        lifetime = np.stack([self.born[chain, slot], np.full(len(chain), ALIVE)], 1)
        return Ledger(self.values[chain, slot], lifetime, chain.astype(np.int32))


def _pad(array: np.ndarray, slots: int, fill: int) -> np.ndarray:
    if array.shape[2] == slots:
        return array
    widths = [(0, slots - size if axis == 2 else 0) for axis, size in enumerate(array.shape)]
    return np.pad(array, widths, constant_values=fill)
