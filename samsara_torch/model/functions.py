"""Users' functions that ask for parameters by name."""

import inspect
from collections.abc import Callable, Collection
from typing import Any

from samsara_torch.errors import ConfigError
from samsara_torch.model.kinds import grouped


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
