"""Users' functions that ask for parameters by name."""

import inspect
from collections.abc import Callable, Collection
from typing import Any

from samsara_torch.errors import ConfigError


def requested(
    function: Callable[..., Any], available: Collection[str], role: str, positional: int = 0
) -> tuple[str, ...]:
    """The names in `available` that `function` takes after its first `positional` arguments."""
    arguments = list(inspect.signature(function).parameters.values())[positional:]
    if any(argument.kind is argument.VAR_KEYWORD for argument in arguments):
        return tuple(available)
    for argument in arguments:
        if argument.name not in available and argument.default is argument.empty:
            raise ConfigError(
                f"{role} takes an argument {argument.name!r}, which is not among the parameters "
                f"that it may use: {list(available)}. Rename the argument or add the parameter."
            )
    return tuple(argument.name for argument in arguments if argument.name in available)
