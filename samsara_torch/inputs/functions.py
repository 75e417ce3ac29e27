"""Users' functions that ask for parameters by name."""

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from torch import Tensor

from samsara_torch.errors import ConfigError
from samsara_torch.inputs.kinds import grouped


def requested(
    function: Callable[..., Any], available: Collection[str], role: str, positional: int = 0
) -> tuple[str, ...]:
    """The columns in `available` of what `function` takes after `positional` arguments."""
    names, spans = tuple(available), {k: span for k, (_, span) in grouped(available).items()}
    arguments = list(inspect.signature(function).parameters.values())[positional:]
    if any(argument.kind is argument.VAR_KEYWORD for argument in arguments):
        return tuple(name for span in spans.values() for name in names[span])
    for argument in arguments:
        if argument.name not in spans and argument.default is argument.empty:
            raise ConfigError(
                f"{role} takes an argument {argument.name!r}, which is not among the parameters "
                f"that it may use: {list(spans)}. Rename the argument or add the parameter."
            )
    return tuple(name for a in arguments if a.name in spans for name in names[spans[a.name]])


def check_columns(
    columns: Mapping[str, Callable[..., Any]], own: Collection[str], shared: Collection[str]
) -> None:
    """Refuse derived `columns` that do not fit a species' `own` parameters and the globals."""
    for name, function in columns.items():
        if name in own or name in grouped(own) or not callable(function):
            raise ConfigError(
                f"The derived column {name!r} must be a function, with a name other than "
                f"{list(grouped(own))}."
            )
        requested(function, list(dict.fromkeys([*own, *shared])), f"The derived column {name!r}")


def taking(names: Sequence[str], function: Callable[[list[Tensor]], Tensor]) -> Callable[..., Any]:
    """`function` of a list of global parameters, as one that asks for them by their `names`."""

    def by_name(**shared: Tensor) -> Tensor:
        return function([shared[name] for name in names])

    if all(name.isidentifier() for name in names):  # otherwise it is given all of them
        arguments = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in names]
        by_name.__signature__ = inspect.Signature(arguments)  # type: ignore[attr-defined]
    return by_name
