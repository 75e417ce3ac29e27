"""Signals that each touch a small window of large data, so that an event costs what it touches.

Shapes: C chains, S slots, K individuals, A axes of the data, w whitened numbers in a window.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, cast

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from samsara_torch.errors import ConfigError, DataError
from samsara_torch.families.signals.model.composition import Given
from samsara_torch.families.signals.model.frames import (
    Approximation,
    Frame,
    Pointwise,
    Whitening,
    WindowFrame,
)
from samsara_torch.families.signals.model.likelihood import SignalLikelihood
from samsara_torch.families.signals.model.support import Windows
from samsara_torch.families.signals.model.templates import NumpyTemplate, Template, Term
from samsara_torch.inputs.arrays import as_data
from samsara_torch.model.likelihood import Cache, Curve
from samsara_torch.model.memory import limited
from samsara_torch.model.society import Edit, Society, select, take
from samsara_torch.model.species import Species
from samsara_torch.model.state import State

_SHOWN = 4096
"""Points of a series in the stored reconstruction: more would be too dense to read."""
_WORKED = 16
"""An event in all parts of the data at once costs about a template on 1 / this of them."""


class LocalTerm(Term):
    """A template that is cut off outside the window about its location."""

    support: Windows

    def __init__(self, term: Term, support: Windows) -> None:
        vars(self).update(vars(term))
        self.support, self.shape = support, (math.prod(support.window),)
        self.width = self.shape[0] * support.stride

    def _corner(self, parameters: list[Tensor]) -> Tensor:
        return self.support.corner_at([parameters[column] for column in self.support.columns])

    def _axis(self, parameters: list[Tensor]) -> Tensor:
        return self.axis[self.support.indices(self._corner(parameters), self.support.window, 1)]

    def _scaled(self, value: Tensor, parameters: list[Tensor]) -> Tensor:
        scale = self.noise.scale[self.support.numbers(self._corner(parameters))]
        each = self.noise.numbers(value).unflatten(1, (scale.shape[1], -1))
        return (each * scale[:, :, None]).flatten(1, 2)


class LocalSignalLikelihood(SignalLikelihood):
    """As `SignalLikelihood`, where each template is zero outside a `window` of the data.

    Each `Template` names its `location`, in the units of `x`, and its function gets only the window
    around that: x is [B, K, window]. The data are one channel, and the noise is known.

    Data on a grid, such as an image, have a tuple of axes as `x`, and a window and a location for
    each. A template then gets the points of its box as x [B, K, points, axes].

    Args:
        x: Ascending, [n]; or a tuple of such axes, one for each axis of the data.
        data: Real or complex, [n] or in the grid's shape.
        templates: By species, a `Template` that names its location.
        sigma: The known noise: a number, or one per point.
        window: The number of points that a template touches along each axis.
        mask: False at gaps.
    """

    terms: list[LocalTerm]  # type: ignore[assignment]

    @limited()
    def __init__(
        self,
        x: ArrayLike | tuple[ArrayLike, ...],
        data: ArrayLike | None,
        templates: Mapping[str, Template],
        sigma: ArrayLike,
        window: int | tuple[int, ...],
        mask: ArrayLike | None = None,
    ) -> None:
        axes = []
        if isinstance(x, tuple) and all(np.ndim(axis) == 1 for axis in x):
            axes = [as_data(axis, "x") for axis in x]
            shape = tuple(map(len, axes))
            x = torch.cartesian_prod(*axes)
            data, sigma, mask = (_flattened(given, shape) for given in (data, sigma, mask))
        super().__init__(cast(ArrayLike, x), data, templates, sigma, mask=mask)
        self.axes = axes or [self.x]
        if (
            self.sigma is not None
            or self.part is not None
            or self.data["values"].ndim > 1
            or any(axis.ndim > 1 or (axis.diff() < 0).any() for axis in self.axes)
            or any((axis.diff() <= 0).any() for axis in axes or [self.x[self.data["used"]]])
        ):
            raise ConfigError("Local templates need one channel, ascending x and a known sigma.")
        self.window = window if isinstance(window, tuple) else (window,) * len(self.axes)
        if len(self.window) != len(self.axes) or not all(
            isinstance(side, int) and 0 < side <= len(axis)
            for side, axis in zip(self.window, self.axes, strict=True)
        ):
            lengths = " and ".join(str(len(axis)) for axis in self.axes)
            raise ConfigError(
                f"window must be a number of points from 1 to {lengths}, not {window!r}."
            )
        if any(len(getattr(t, "locations", ())) != len(self.axes) for t in templates.values()):
            raise ConfigError(
                "Each local template must be a Template that names its location: one parameter for "
                "each axis of the data."
            )
        if any(isinstance(template, NumpyTemplate) for template in templates.values()):
            raise ConfigError(
                "A NumpyTemplate returns its own window. Give it to SignalLikelihood instead."
            )
        self.touched = max(math.prod(self.window), len(self.x) // _WORKED)

    def connect(self, species: Mapping[str, Species]) -> None:
        super().connect(species)
        if self.coupled:
            raise ConfigError("Local templates cannot depend on global parameters.")
        self.by_name = {term.name: term for term in self.terms}

    def _term(self, given: Given, species: Species, shared: Sequence[str], noisy: bool) -> Term:
        term = super()._term(given, species, shared, noisy)
        columns = [species.names.index(name) for name in term.template.locations]
        return LocalTerm(term, Windows(self.axes, self.window, columns, 1 + self.noise.complex))

    def numbers_per_chain(self, slots: int) -> int:
        return 3 * len(self.white) + 16 * slots * math.prod(self.window)

    def prepare(self, society: Society) -> Cache:
        cache = {"residual": self.white + society.new_zeros(1)}
        for name, term in self.by_name.items():
            population = society[name]
            each = cache[term.key] = term.living(population.values, {}, population.alive)[0]
            numbers = term.support.numbers(term.support.corner(population.values))
            cache["residual"].scatter_add_(1, numbers.flatten(1), -each.flatten(1))
        return cache | {"total": self.total(cache)}

    def revised(self, old: Society, cache: Cache, new: Society) -> Cache:
        return self.prepare(new)

    def refresh(self, society: Society, cache: Cache) -> Cache:
        return cache

    def leave_one_out(self, society: Society, cache: Cache, name: str, removable: Tensor) -> Tensor:
        support, each = self.by_name[name].support, cache[self.by_name[name].key]
        numbers = support.numbers(support.corner(society[name].values))
        residual = cache["residual"].gather(1, numbers.flatten(1)).view_as(each)
        return -torch.linalg.vecdot(each, residual.add_(each, alpha=0.5))

    def change(
        self, old: Society, cache: Cache, edit: Edit, new: Society, active: Tensor
    ) -> tuple[Tensor, Cache]:
        if edit.species not in self.by_name:
            return old.new_zeros(), {}
        term = self.by_name[edit.species]
        alive = edit.alive & active[:, None] if term.opaque else edit.alive
        each = term.living(edit.values, {}, alive)[0]
        pieces = torch.cat([each, -take(cache[term.key], edit.slots)], 1)  # [C, 2K, w]
        both = torch.cat([edit.values, take(old[edit.species].values, edit.slots)], 1)
        corner = term.support.corner(both)
        # The whole change to the signal, as seen in each piece's own window.
        every = pieces[:, None, :, None].expand(-1, pieces.shape[1], -1, -1, -1)
        step = term.support.placed(every, corner[:, None] - corner[:, :, None], self.window)
        numbers = term.support.numbers(corner).flatten(1)
        residual = cache["residual"].gather(1, numbers).view_as(pieces)
        change = (pieces * residual.add_(step.sum((2, 3)), alpha=-0.5)).sum((1, 2))
        return change, {"pieces": pieces, "numbers": numbers, "change": change}

    def commit(self, cache: Cache, edit: Edit, pending: Cache, accepted: Tensor) -> Cache:
        if not pending:
            return cache
        pieces, size = pending["pieces"], edit.slots.shape[1]
        lost = select(accepted, -pieces, pieces.new_zeros(()))
        cache["residual"].scatter_add_(1, pending["numbers"], lost.flatten(1))
        each = select(accepted, pieces[:, :size], -pieces[:, size:])
        cache[self.by_name[edit.species].key].scatter_(
            1, edit.slots[..., None].expand_as(each), each
        )
        return cache | {
            "total": (cache["total"] + pending["change"]).where(accepted, cache["total"])
        }

    def frame(self, state: State, name: str, approximation: Approximation | None = None) -> Frame:
        term, society = self.by_name[name], state.society
        chain = torch.arange(society.size, device=society.device)
        given = term, society, state.cache[term.key], chain, Whitening(), state.cache["residual"]
        return WindowFrame(*given, support=term.support, size=term.support.shape)

    def pointwise(self, frame: Frame) -> Pointwise | None:
        found = super().pointwise(frame)
        return found and found._replace(window=self.window[0])

    def linearise(
        self, name: str, values: Tensor, state: State, alive: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """As for `SignalLikelihood`, but each individual is in its own window, with no misfit."""
        each, jacobian = self.by_name[name].linearised(values, {}, alive)
        return each, jacobian, torch.zeros_like(each[:, 0])

    def signal(
        self, society: Society, name: str | None = None, points: int | None = None
    ) -> Tensor:
        """The summed templates [B, n] of one species, or of all, at the first `points` points."""
        points = points or len(self.x)
        total = self.data["values"].new_zeros((society.size, points + 1))  # the last takes the rest
        for term in self.terms:
            if name in (None, term.name):
                population, support = society[term.name], term.support
                index = support.indices(support.corner(population.values), self.window, 1)
                row, slot = (population.alive & (index[..., 0] < points)).nonzero().unbind(1)
                each = term.raw(list(population.values[row, slot, None].unbind(2)), {})[:, 0]
                places = row[:, None] * (points + 1) + index[row, slot].clamp(max=points)
                total.view(-1).index_add_(0, places.flatten(), each.to(total.dtype).flatten())
        return total[:, :points]

    def simulate(self, society: Society, noise: bool) -> Tensor:
        return super().simulate(society, noise).unflatten(1, [len(axis) for axis in self.axes])

    def curves(self) -> dict[str, Curve]:
        """All of a grid, but only the start of a series."""
        points = len(self.x) if self.x.ndim > 1 else min(_SHOWN, len(self.x))
        values = torch.where(self.data["used"], self.data["values"], math.nan)
        part = torch.abs if values.is_complex() else torch.real
        shown = partial(self.signal, points=points)
        curve = Curve(self.x[:points], lambda society: part(shown(society)), part(values[:points]))
        return {"signal": curve}


def _flattened(given: Any, shape: tuple[int, ...]) -> Any:
    """An array on a grid of this `shape` as one row; a number, or nothing, as it is."""
    if given is None or callable(given) or not np.ndim(given):
        return given
    if tuple(np.shape(given)) != shape:
        raise DataError(
            f"The axes in x make a grid of shape {shape}, and an array has shape "
            f"{tuple(np.shape(given))}. Give the axes in the order of the data's."
        )
    return given.reshape(-1) if hasattr(given, "reshape") else np.reshape(given, -1)
