"""How a template, a background or a sigma is called, in whichever natural way it was written."""

import inspect
import math
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from samsara_torch.errors import ConfigError, DataError
from samsara_torch.inputs.functions import requested
from samsara_torch.inputs.kinds import grouped
from samsara_torch.inputs.translation import Translated
from samsara_torch.model.deadline import give_up_if_late
from samsara_torch.model.placement import Placeable
from samsara_torch.model.skipping import can_skip, compiled
from samsara_torch.native.pointwise import Pointwise, alike, batch_of, pointwise

_AXES = {"x", "t", "time", "times", "f", "frequency", "freq", "wavelength", "energy", "_", "args"}
"""Names that plainly stand for x, in a function that takes nothing else."""


class Formula(Placeable):
    """A user's function of x and of parameters by name, whose result fits the data's `shape`.

    x is its first argument, unless that is a parameter; or else one named `x`; or it takes none.
    """

    fallible = False
    """True if a result that is NaN throughout stands for zero likelihood."""
    fusable = False
    """True if it is known to stay in torch, so that it may be traced and run in C."""

    def __init__(
        self,
        function: Callable[..., Any],
        role: str,
        names: Collection[str],
        units: tuple[Any, Any],
        unit: Any,
        squared: bool = False,
    ) -> None:
        """A `squared` function is a sigma: it gives a variance, and gets x only by that name."""
        self.role, self.squared = role, squared
        known = grouped(names)
        arguments = list(inspect.signature(function).parameters.values())
        first = arguments[0] if arguments else None
        self.leads = (
            first is not None
            and first.kind not in (first.KEYWORD_ONLY, first.VAR_KEYWORD)
            and (first.name == "x" or not (squared or first.name in known))
        )
        self.named = any(a.name == "x" for a in arguments[self.leads :]) and (
            squared or not (self.leads or "x" in known)
        )
        offered = [*names, "x"] if self.named else names
        used = requested(function, offered, role[0].upper() + role[1:], int(self.leads))
        self.axis = first.name if first and self.leads else "x" if self.named else ""
        self.parameters = tuple(dict.fromkeys(name for name in used if name != self.axis))
        self.function = Translated(function, role, unit, units)
        self.identity = object()  # which its copies share, so that it is traced once
        self.gaps: Tensor | None = None  # where its NaNs are of no account

    def _arguments(
        self, x: Tensor, parameters: dict[str, Tensor]
    ) -> tuple[tuple[Tensor, ...], dict[str, Tensor]]:
        return (x,) * self.leads, {**parameters, "x": x} if self.named else parameters

    def settle(self, x: Tensor, parameters: dict[str, Tensor], used: Tensor | None) -> None:
        """Learn from one call how to call it, given where the data are `used`, if on their axis."""
        value = self.function.settle(*self._arguments(x, parameters), tracked=True)
        if value is None or used is None or value.shape[-1:] != used.shape[-1:]:
            return
        with suppress(RuntimeError):  # the shape is checked at each call
            if (value.isnan() & ~used).any():
                self.gaps = ~used
            if self.function.missing and (value.isnan() & used).any():
                raise DataError(
                    f"An array in {self.role} is masked or missing at points where the data are "
                    "used. Mask the data there too."
                )

    def suspicion(self, shared: Collection[str]) -> str | None:
        """A caution if this function of the globals `shared` may have one of them misspelt."""
        if self.parameters or not self.leads or self.axis in _AXES:
            return None
        return (
            f"The argument {self.axis!r} of {self.role} is given x, since it is not among the "
            f"global parameters {list(shared)}. Correct its name, or call it x."
        )

    def once(self, x: Tensor, used: Tensor) -> Tensor:
        """The result of a function without parameters, in the shape of `used`."""
        self.settle(x, {}, used)
        return self(x, {}, (1, 1, *used.shape))[0, 0]

    def __call__(self, x: Tensor, parameters: dict[str, Tensor], wanted: tuple[int, ...]) -> Tensor:
        """The result, as a view of shape `wanted`: [B, K], then the data's axes."""
        give_up_if_late()
        if self.suits_c(x, parameters, wanted) and (
            fused := compiled(
                x, (self.identity, x.ndim, wanted[2]), lambda: self._fused(x, parameters)
            )
        ):
            value = fused.if_finite(x, parameters)
            if value is not None:
                return value
        arguments, keywords = self._arguments(x, parameters)
        value = self.function.apply(arguments, keywords)
        whole = isinstance(value, Tensor) and value.shape == wanted
        if not whole:
            value = self._checked(value, x, wanted)
        if self.gaps is not None:
            value = torch.where(self.gaps & value.isnan(), 0, value)
        value = value**2 if self.squared else value
        return value if whole else value.expand(wanted)

    def plain(self, x: Tensor, parameters: dict[str, Tensor]) -> Tensor:
        """The result for one channel."""
        return self(x, parameters, (*batch_of(parameters), x.shape[-1]))

    def _fused(self, x: Tensor, parameters: dict[str, Tensor]) -> Pointwise | None:
        made = pointwise(self.plain, x, parameters)
        return made if made and alike(made(x, parameters), self.plain(x, parameters)) else None

    def suits_c(self, x: Tensor, parameters: dict[str, Tensor], wanted: tuple[int, ...]) -> bool:
        """Whether there is one channel, and no derivative is being taken."""
        return (
            self.fusable
            and can_skip(x)
            and self.gaps is None
            and len(wanted) == 3
            and x.ndim in (1, 3)
            and x.shape[-1] == wanted[2] > 1
            and math.prod(wanted) > 0
            and not torch.is_grad_enabled()
            and batch_of(parameters) == wanted[:2]
        )

    def _checked(self, value: Any, x: Tensor, wanted: tuple[int, ...]) -> Tensor:
        # With only the data's axes, or none, it is the same for every individual.
        if (
            not isinstance(value, Tensor)
            or (value.ndim != len(wanted) and value.ndim > len(wanted) - 2)
            or any(a not in (1, b) for a, b in zip(value.shape[::-1], wanted[::-1], strict=False))
        ):
            got = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else repr(value)
            raise ConfigError(
                f"Here {self.role} must return a torch tensor of shape {wanted}: societies, "
                f"individuals, then the data's axes {wanted[2:]}. It returned {got}."
            )
        # A constant may have been made on the CPU.
        return value if value.ndim else x.new_zeros(()) + value
