"""Calling a user's function of parameters by name, given the columns that stand for them."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from samsara_torch.errors import ConfigError, SamsaraError
from samsara_torch.inputs.kinds import REAL, Kind, grouped
from samsara_torch.inputs.shapes import broadcast

Call = Callable[[tuple[Tensor, ...], Mapping[str, Tensor]], Any]


def with_parameters(
    call: Call, arguments: tuple[Tensor, ...], columns: Mapping[str, Tensor], role: str
) -> Any:
    """`call(arguments, parameters)`, for `columns` that broadcast to [B, K, 1, ...].

    No layout of a batch of vectors suits all of `c[0]`, `basis @ c` and `c.sum()`. So a function
    that takes a vector is written for one individual, and is mapped over the batch.
    """
    given, groups = list(columns.values()), grouped(columns)
    kinds = {name: kind for name, (kind, _) in groups.items()}
    plain = {
        name: given[span.start] if kind == REAL else kind.plain(torch.stack(given[span], -1))
        for name, (kind, span) in groups.items()
    }
    vector = next((name for name, kind in kinds.items() if kind.shape), None)
    if vector is None:
        return call(arguments, {name: kinds[name].typed(x) for name, x in plain.items()})
    rank = given[groups[vector][1].start].ndim
    try:
        return _mapped(call, arguments, plain, kinds, rank)
    except SamsaraError:
        raise
    except (RuntimeError, IndexError) as error:
        raise ConfigError(
            f"{role[0].upper()}{role[1:]} raised {error!r}. As it takes the vector {vector!r}, it "
            f"is called for one individual, with {vector!r} of shape {kinds[vector].shape}, under "
            "torch.vmap. Write it in torch's operations, with torch.where in place of `if`."
        ) from error


def _mapped(
    call: Call,
    arguments: tuple[Tensor, ...],
    plain: dict[str, Tensor],
    kinds: Mapping[str, Kind],
    rank: int,
) -> Tensor:
    """Inputs of `rank` axes, besides a vector's own, are per individual. The rest is the data's."""
    inputs = [*arguments, *plain.values()]
    shapes = [()] * len(arguments) + [kind.shape for kind in kinds.values()]
    own = [x.ndim == rank + len(shape) for x, shape in zip(inputs, shapes, strict=True)]
    batch = broadcast(*(x.shape[:2] for x, its in zip(inputs, own, strict=True) if its))
    for i, x in enumerate(inputs):
        if own[i]:  # only a window of x has more than ones between the batch and a vector's axes
            inner = shapes[i] or [size for size in x.shape[2:] if size > 1]
            inputs[i] = x.expand(*batch, *x.shape[2:]).reshape(batch.numel(), *inner)

    def one(*parts: Tensor) -> Tensor:
        named = zip(kinds.items(), parts[len(arguments) :], strict=True)
        return call(parts[: len(arguments)], {name: kind.typed(x) for (name, kind), x in named})

    found = torch.vmap(one, tuple(0 if its else None for its in own))(*inputs)
    return found.reshape(*batch, *[1] * (rank - 1 - found.ndim), *found.shape[1:])
