"""Batches of societies as masked tensors, and edits to them.

Shapes: B societies (one per chain while sampling), S slots, P parameters, K edited slots.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from samsara_torch.inputs.kinds import Parameters, all_real, on_host, snapped

GLOBALS = "globals"
"""Global parameters are held as a species of this name with exactly one individual."""


def select(mask: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """Take rows of `chosen` [B, ...] where `mask` [B] holds, and of `other` elsewhere."""
    if chosen.ndim > 1:
        mask = mask.view((-1,) + (1,) * (chosen.ndim - 1))
    return torch.where(mask, chosen, other)


def take(x: Tensor, slots: Tensor) -> Tensor:
    """Read `slots` [B, K] of `x` [B, S] or [B, S, Q], giving [B, K] or [B, K, Q]."""
    return x.gather(1, slots if x.ndim == 2 else slots.unsqueeze(2).expand(-1, -1, x.shape[2]))


def put(x: Tensor, slots: Tensor, new: Tensor, mask: Tensor) -> Tensor:
    """`x` [B, S] with `new` [B, K] in `slots` [B, K] of the rows where `mask` [B] holds."""
    return x.scatter(1, slots, select(mask, new, take(x, slots)))


@dataclass
class Edit:
    """New contents for a few slots of one species, in every society of a batch.

    A birth, a death and a mutation are all edits. In a mixture the weights are divided by their
    sum afterwards, so a newcomer of weight w enters as w / (1 - w).

    Args:
        species: The species' name.
        slots: The slots [B, K] that change.
        values: Their new parameters [B, K, P], with a mixture's weight.
        alive: Whether each is then in use, [B, K].
    """

    species: str
    slots: Tensor
    values: Tensor
    alive: Tensor

    def where(self, mask: Tensor, other: "Edit") -> "Edit":
        """This edit where `mask` [B] holds, `other` elsewhere."""
        return Edit(
            self.species,
            self.slots if self.slots is other.slots else select(mask, self.slots, other.slots),
            select(mask, self.values, other.values),
            select(mask, self.alive, other.alive),
        )


class Population:
    """The individuals of one species, in each of B societies.

    `population["name"]` is one parameter, [B, S] or a vector's [B, S, n], and `count` is [B].
    `values` holds the real columns that stand for the parameters. Empty slots hold leftover
    values that are valid but meaningless: mask them, for instance with `sum`.

    Args:
        values: The parameters in each slot, [B, S, P].
        alive: Which slots are in use, [B, S].
        names: The name of each of the P columns.
        simplex: Whether column 0 holds a mixture's weights.

    Example:
        >>> values, alive = torch.tensor([[[2.0], [5.0]]]), torch.tensor([[True, False]])
        >>> coins = st.Population(values, alive, ("mass",))
        >>> coins.sum(coins["mass"]).tolist()
        [2.0]
    """

    def __init__(
        self, values: Tensor, alive: Tensor, names: tuple[str, ...], simplex: bool = False
    ) -> None:
        self.values = values
        self.alive = alive
        self.names = names
        self.simplex = simplex  # column 0 holds mixture weights
        self.count = alive.sum(1)

    def __getitem__(self, name: str) -> Tensor:
        if not all_real(self.names):
            return Parameters(self.names, self.values)[name]
        if name not in self.names:
            raise KeyError(f"no parameter {name!r}; this species has {list(self.names)}")
        return self.values[..., self.names.index(name)]

    @property
    def slots(self) -> int:
        return self.alive.shape[1]

    def sum(self, x: Tensor) -> Tensor:
        """Sum over the living.

        Args:
            x: A value for each slot, [B, S, ...].

        Returns:
            The sums, [B, ...].
        """
        return torch.where(self.alive.reshape(self.alive.shape + (1,) * (x.ndim - 2)), x, 0).sum(1)

    def like(self, values: Tensor, alive: Tensor) -> "Population":
        return Population(values, alive, self.names, self.simplex)

    def nth(self, rank: Tensor) -> Tensor:
        """Slots [B, K] of the living individuals of the given zero-based `rank` [B, K]."""
        return torch.searchsorted(self.alive.cumsum(1), rank + 1).clamp(max=self.slots - 1)

    def pick(self) -> Tensor:
        """The slot [B, 1] of a uniformly chosen individual; an empty slot if there is none."""
        u = torch.rand_like(self.count, dtype=self.values.dtype)
        return self.nth((u * self.count).long()[:, None])

    def pick_pair(self) -> Tensor:
        """Slots [B, 2] of a uniformly chosen ordered pair; meaningless below two individuals."""
        u = torch.rand((2, *self.count.shape), dtype=self.values.dtype, device=self.values.device)
        first = (u[0] * self.count).long()
        second = (u[1] * (self.count - 1)).long()
        return self.nth(torch.stack([first, second + (second >= first)], 1))

    def removable(self, minimum: int) -> Tensor:
        """The individuals [B, S] that may die, given the smallest allowed count."""
        return self.alive & (self.count[:, None] > minimum) if minimum else self.alive

    def vacancy(self) -> Tensor:
        """The first empty slot, [B, 1]; slot 0 if there is none."""
        # Not as uint8: torch 2.13 compiles argmin wrongly for that type.
        return self.alive.int().argmin(1, keepdim=True)

    def others(self) -> Tensor:
        """[B, S, S] mask whose row j marks the living other than j."""
        diagonal = torch.eye(self.slots, dtype=torch.bool, device=self.alive.device)
        return self.alive[:, None, :] & ~diagonal

    def weight_of_others(self) -> Tensor:
        """One minus each mixture weight, [B, S], summed directly so that it never cancels."""
        diagonal = torch.eye(self.slots, dtype=self.values.dtype, device=self.values.device)
        return (self.values[..., 0] * self.alive) @ (1 - diagonal)

    def snapped(self) -> "Population":
        """The same individuals, with each column at the number that it stands for."""
        values = snapped(self.names, self.values)
        return self if values is self.values else self.like(values, self.alive)

    def normalised(self) -> "Population":
        """The same population, with a mixture's weights summing to one."""
        if not self.simplex:
            return self
        weight = self.values[..., 0]
        weight = torch.where(self.alive, weight / self.sum(weight)[:, None], weight)
        return self.like(torch.cat([weight[..., None], self.values[..., 1:]], 2), self.alive)

    def resized(self, slots: int) -> "Population":
        """With more slots, the old ones in place; or with fewer, the living packed first."""
        if slots >= self.slots:
            extra = slots - self.slots
            values = torch.cat([self.values, self.values[:, :1].expand(-1, extra, -1)], 1)
            return self.like(values, torch.nn.functional.pad(self.alive, (0, extra)))
        order = self.alive.argsort(dim=1, descending=True, stable=True)[:, :slots]
        return self.like(take(self.values, order), take(self.alive, order))


class Society:
    """One population per species: `society["name"]`. Global parameters are in `globals`.

    `size` is the number of societies in the batch, B.

    Args:
        populations: Each species' `Population`, by name. All have the same B.
    """

    def __init__(self, populations: dict[str, Population]) -> None:
        self.populations = populations
        values = next(iter(populations.values())).values
        self.size, self.dtype, self.device = values.shape[0], values.dtype, values.device

    def __getitem__(self, name: str) -> Population:
        if name not in self.populations:
            raise KeyError(f"no species {name!r}; this society has {list(self.populations)}")
        return self.populations[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.populations)

    @property
    def globals(self) -> dict[str, Tensor]:
        """Each global parameter, [B] or a vector's [B, n]."""
        if GLOBALS not in self.populations:
            return {}
        population = self.populations[GLOBALS]
        if not all_real(population.names):
            return cast("dict[str, Tensor]", Parameters(population.names, population.values[:, 0]))
        return {name: population.values[:, 0, i] for i, name in enumerate(population.names)}

    def new_zeros(self, *shape: int) -> Tensor:
        """Zeros `[B, *shape]` with the dtype and device of the parameters.

        Args:
            *shape: The axes after the first.
        """
        return torch.zeros((self.size, *shape), dtype=self.dtype, device=self.device)

    def rand(self, *shape: int) -> Tensor:
        """Uniform draws `[B, *shape]` on [0, 1).

        Args:
            *shape: The axes after the first.
        """
        return torch.rand((self.size, *shape), dtype=self.dtype, device=self.device)

    def randn(self, *shape: int) -> Tensor:
        """Standard normal draws `[B, *shape]`.

        Args:
            *shape: The axes after the first.
        """
        return torch.randn((self.size, *shape), dtype=self.dtype, device=self.device)

    def replace(self, name: str, population: Population) -> "Society":
        return Society({**self.populations, name: population})

    def to(self, device: torch.device | str, dtype: torch.dtype | None = None) -> "Society":
        populations = self.populations.items()
        return Society(
            {n: p.like(p.values.to(device, dtype), p.alive.to(device)) for n, p in populations}
        )

    def rows(self, index: Tensor | slice) -> "Society":
        """The societies at `index`."""

        def pick(x: Tensor) -> Tensor:
            return x[index] if isinstance(index, slice) else x.index_select(0, index)

        return Society(
            {n: p.like(pick(p.values), pick(p.alive)) for n, p in self.populations.items()}
        )

    def without_individuals(self) -> "Society":
        """One slot of each species, which holds all that a prior may depend on: the globals."""
        populations = self.populations.items()
        return Society({n: p.like(p.values[:, :1], p.alive[:, :1]) for n, p in populations})

    @staticmethod
    def concatenated(societies: "Sequence[Society]", groups: int = 1) -> "Society":
        """One batch from several. Each is cut into equal `groups`, which are joined one by one."""

        def join(tensors: list[Tensor]) -> Tensor:
            return torch.cat([x.unflatten(0, (groups, -1)) for x in tensors], 1).flatten(0, 1)

        populations = {}
        for name in societies[0]:
            slots = max(society[name].slots for society in societies)
            padded = [
                s[name] if s[name].slots == slots else s[name].resized(slots) for s in societies
            ]
            values, alive = join([p.values for p in padded]), join([p.alive for p in padded])
            populations[name] = padded[0].like(values, alive)
        return Society(populations)

    def repeat(self, times: int) -> "Society":
        """Each society `times` in a row: a batch of B * times."""

        def spread(x: Tensor) -> Tensor:
            return x[:, None].expand(-1, times, *x.shape[1:]).flatten(0, 1)

        return Society(
            {n: p.like(spread(p.values), spread(p.alive)) for n, p in self.populations.items()}
        )

    def where(self, mask: Tensor, other: "Society") -> "Society":
        """This society where `mask` [B] holds, `other` elsewhere."""
        return Society(
            {
                name: p
                if p is other[name]
                else p.like(
                    select(mask, p.values, other[name].values),
                    select(mask, p.alive, other[name].alive),
                )
                for name, p in self.populations.items()
            }
        )

    def contents(self, name: str, slots: Tensor) -> Edit:
        """What some slots hold now.

        Args:
            name: The species.
            slots: The slots to read, [B, K].

        Returns:
            The edit that changes nothing.
        """
        population = self[name]
        return Edit(name, slots, take(population.values, slots), take(population.alive, slots))

    def edited(self, edit: Edit) -> "Society":
        """Apply an edit, and leave this society as it is.

        Args:
            edit: New contents for some slots of one species.

        Returns:
            A new society, in which a mixture's weights sum to one again.
        """
        old = self[edit.species]
        values = old.values.scatter(1, edit.slots[..., None].expand_as(edit.values), edit.values)
        new = old.like(values, old.alive.scatter(1, edit.slots, edit.alive))
        return self.replace(edit.species, new.normalised())

    def without_each(self, name: str, removable: Tensor, cells: Tensor | None = None) -> "Society":
        """A batch of B * S: society b without slot j, or whole if `removable` [B, S] is false.

        `cells` picks some of that batch, by their indices b * S + j.
        """
        slots = torch.arange(self[name].slots, device=removable.device)
        if cells is None:
            cells = torch.arange(removable.numel(), device=removable.device)
        copies = self.rows(cells // len(slots))
        gone = (slots == cells[:, None] % len(slots)) & removable.flatten()[cells, None]
        reduced = copies[name].like(copies[name].values, copies[name].alive & ~gone)
        return copies.replace(name, reduced.normalised())

    def individuals(self, row: int) -> dict[str, list[dict[str, Any]]]:
        """One society in plain Python: per species, the parameters of each individual."""
        return {
            name: [
                {key: np.asarray(x).tolist() for key, x in on_host(p.names, np.array(one)).items()}
                for one in p.values[row][p.alive[row]].tolist()
            ]
            for name, p in self.populations.items()
        }
