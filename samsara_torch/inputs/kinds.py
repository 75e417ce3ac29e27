"""Parameters that are not one real number, and the real columns that stand for them.

The sampler moves real numbers only, so every move is exact for every kind. An integer or a category
is a column that rounds to it, with its probability spread evenly over the cell that does. A vector
is one column per entry, and shares that sum to one are positive columns over their sum. A column's
name carries its kind, and users' functions get the parameters that the columns stand for.

A run's stored log prior is that of the columns. It is lower by log(step) for a range with a step,
and for shares it includes the density of their sum.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from samsara_torch.errors import ConfigError
from samsara_torch.inputs.arrays import as_number, read
from samsara_torch.inputs.category import Category

_WHOLE = 1e-6
"""How near to one given shares must sum: they may have been float32."""


@dataclass(frozen=True)
class Kind:
    """What a parameter is. A discrete one has the values from `low` to `high`, `step` apart."""

    shape: tuple[int, ...] = ()
    step: int = 0
    low: float = -math.inf
    high: float = math.inf
    labels: tuple[str | int, ...] = ()  # of a category, whose values index them
    shares: bool = False  # the last axis sums to one

    @property
    def worded(self) -> bool:
        return bool(self.labels) and isinstance(self.labels[0], str)

    @property
    def options(self) -> tuple[str | int, ...]:
        """The values whose probabilities say more than a median: a category's, or a flag's."""
        two = self.step and self.high - self.low == self.step
        return self.labels or ((int(self.low), int(self.high)) if two else ())

    def plain(self, x: Tensor) -> Tensor:
        """The numbers [..., *shape] that the columns `x` [..., n] stand for. It is idempotent."""
        x = x.unflatten(-1, self.shape) if self.shape else x[..., 0]
        if self.shares:
            return x / x.sum(-1, keepdim=True)
        if not self.step or not x.is_floating_point():
            return x
        if self.step == 1:
            x = (x.detach() + 0.5).floor()
        else:
            x = ((x.detach() - self.low) / self.step + 0.5).floor() * self.step + self.low
        return x.clamp(self.low, self.high)

    def typed(self, x: Tensor) -> Tensor:
        """`plain` numbers as a torch function gets them.

        Integers stay floats, since `2 * pi * k` would be float32 for a `k` of an integer type.
        """
        if not self.labels:
            return x
        return Category.of(x.long(), self.labels) if self.worded else x.long()

    def probabilities(self, values: np.ndarray, weights: np.ndarray) -> dict[str | int, float]:
        """Of each of the `options`, or else of each value among the plain `values` [n]."""
        seen, index = np.unique(values, return_inverse=True)
        names = [self.labels[int(k)] if self.labels else int(k) for k in seen]
        mass = np.bincount(index, weights)
        shares = mass / mass.sum()
        return dict.fromkeys(self.options, 0.0) | dict(zip(names, shares.tolist(), strict=True))


REAL = Kind()


class Column(str):
    """The name of a column, such as "c[0]", of a `parameter` that is not one real number."""

    parameter: str
    kind: Kind


def columns(parameter: str, kind: Kind) -> tuple[str, ...]:
    """The names of the columns that stand for a parameter."""
    if kind == REAL:
        return (parameter,)
    found = []
    for index in np.ndindex(kind.shape):
        column = Column(f"{parameter}[{','.join(map(str, index))}]" if index else parameter)
        column.parameter, column.kind = str(parameter), kind
        found.append(column)
    return tuple(found)


def kind_of(name: str) -> Kind:
    return name.kind if isinstance(name, Column) else REAL


def all_real(names: Iterable[str]) -> bool:
    return Column not in map(type, names)


def grouped(names: Iterable[str]) -> dict[str, tuple[Kind, slice]]:
    """Each parameter's kind, and where its columns are among `names`. Of namesakes, the first."""
    found: dict[str, tuple[Kind, slice]] = {}
    for i, name in enumerate(names):
        if (parameter := name.parameter if isinstance(name, Column) else name) not in found:
            kind = kind_of(name)
            found[parameter] = kind, slice(i, i + math.prod(kind.shape))
    return found


def snapped(names: Sequence[str], values: Tensor) -> Tensor:
    """`values` [..., P] with each column at the number that it stands for: the same individuals."""
    if all_real(names):
        return values
    parts = [kind.plain(values[..., span]) for kind, span in grouped(names).values()]
    return torch.cat(
        [x.reshape(*values.shape[:-1], x.shape[values.ndim - 1 :].numel()) for x in parts], -1
    )


class Parameters(Mapping[str, Tensor]):
    """The parameters in `values` [..., P]. A vector's entries also answer to their own names."""

    def __init__(self, names: Sequence[str], values: Tensor) -> None:
        self.names, self.columns, self.groups = names, values, grouped(names)

    def __getitem__(self, name: str) -> Tensor:
        if name in self.groups:
            kind, span = self.groups[name]
            return kind.typed(kind.plain(self.columns[..., span]))
        if name not in self.names:
            raise KeyError(f"no parameter {name!r}; there are {list(self.groups)}")
        i = self.names.index(name)
        return kind_of(self.names[i]).typed(snapped(self.names, self.columns)[..., i])

    def __iter__(self) -> Iterator[str]:
        return iter(self.groups)

    def __len__(self) -> int:
        return len(self.groups)


def on_host(names: Sequence[str], values: np.ndarray) -> dict[str, Any]:
    """The parameters in `values` [n, P] as new arrays of floats, integers and strings.

    Those of one individual [P] are Python's own, but for vectors.
    """
    if all_real(names):
        return dict(
            zip(names, values.T.copy() if values.ndim > 1 else values.tolist(), strict=True)
        )
    found = {}
    for name, (kind, span) in grouped(names).items():
        x = values[..., span].copy()
        x = x[..., 0] if kind == REAL else kind.plain(torch.from_numpy(x)).numpy()
        x = x.astype(np.int64) if kind.step else x
        x = np.array(kind.labels)[x] if kind.worded else x
        found[name] = x if x.ndim else x.item()
    return found


def encoded(kind: Kind, value: Any, role: str) -> list[float]:
    """The columns for a parameter's `value`, as a user writes it. `role` is for messages."""
    if kind == REAL:
        return [as_number(value, role)]
    if kind.worded:
        words = np.asarray(value, dtype=object)
        if not all(word in kind.labels for word in words.flat):
            raise ConfigError(f"{role} is one of {list(kind.labels)}, not {value!r}.")
        value = np.reshape([kind.labels.index(word) for word in words.flat], words.shape)
    x = read(value, role).to(None, role, "a parameter, which is a bare number").tensor(role)
    if x.shape != kind.shape or x.is_complex():
        wanted = f"real numbers of shape {kind.shape}" if kind.shape else "one real number"
        raise ConfigError(f"{role} must be {wanted}, not {value!r}.")
    if kind.shares and not ((x.sum(-1) - 1).abs() < _WHOLE).all():
        raise ConfigError(f"{role} must sum to one, and {value!r} does not.")
    if kind.step and not kind.plain(x.flatten()).equal(x):
        steps = f" in steps of {kind.step}" * (kind.step > 1)
        raise ConfigError(
            f"{role} takes whole numbers from {kind.low:.15g} to {kind.high:.15g}{steps}, "
            f"not {value!r}."
        )
    return x.flatten().tolist()


def described(names: Sequence[str]) -> dict[str, dict[str, Any]]:
    """The kinds among `names` that are not one real number, as JSON holds them."""
    return {
        name: {key: list(x) if isinstance(x, tuple) else x for key, x in asdict(kind).items()}
        for name, (kind, _) in grouped(names).items()
        if kind != REAL
    }


def restored(names: Sequence[str], kinds: Mapping[str, Mapping[str, Any]]) -> tuple[str, ...]:
    """Plain `names` with their kinds again, given what `described` made of those."""
    found: dict[str, str] = {}
    for parameter, entry in kinds.items():
        fields: Any = {key: tuple(x) if isinstance(x, list) else x for key, x in entry.items()}
        found |= {column: column for column in columns(parameter, Kind(**fields))}
    return tuple(found.get(name, name) for name in names)
