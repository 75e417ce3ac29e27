"""Signals that each touch a short window of long data, so that an event costs what it touches.

Windows are counted in whitened numbers: w of them, two per point for complex data.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from samsara_torch.errors import ConfigError
from samsara_torch.families.signals.composition import Given
from samsara_torch.families.signals.likelihood import SignalLikelihood
from samsara_torch.families.signals.templates import NumpyTemplate, Template, Term
from samsara_torch.model.likelihood import Cache, Curve
from samsara_torch.model.memory import limited
from samsara_torch.model.model import Model
from samsara_torch.model.skipping import needed
from samsara_torch.model.society import Edit, Society, select, take
from samsara_torch.model.species import Species
from samsara_torch.model.state import State

_SHOWN = 4096
"""Data points in the stored reconstruction: more would be too dense to read."""
_WORKED = 16
"""An event in all parts of the data at once costs about a template on this part of them."""


def windows(series: Tensor, starts: Tensor, width: int) -> Tensor:
    """`width` numbers of the flattened `series` from each of `starts` [...], as [..., width]."""
    return (
        series.flatten()
        .unfold(0, width, 1)
        .index_select(0, starts.flatten())
        .view(*starts.shape, width)
    )


def add_windows(series: Tensor, starts: Tensor, pieces: Tensor, sign: int = 1) -> Tensor:
    """Add `pieces` [..., width] into the flattened `series` at `starts` [...], in place."""
    index = starts[..., None] + torch.arange(pieces.shape[-1], device=starts.device)
    series.view(-1).index_add_(0, index.flatten(), pieces.flatten(), alpha=sign)
    return series


class LocalTerm(Term):
    """A template that is cut off outside `points` data points around its location."""

    def __init__(self, term: Term, species: Species, points: int) -> None:
        vars(self).update(vars(term))
        self.location = species.names.index(term.template.location or "")
        self.points, self.stride = points, 2 if term.noise.complex else 1
        self.shape, self.width = (points,), points * self.stride

    def first(self, location: Tensor) -> Tensor:
        """The first data point of the window around each `location`."""
        nearest = torch.searchsorted(self.axis, location.detach().contiguous())
        return (nearest - self.points // 2).clamp(0, self.axis.shape[0] - self.points)

    def start(self, values: Tensor) -> Tensor:
        """The first whitened number [...] of the windows of individuals `values` [..., P]."""
        return self.first(values[..., self.location]) * self.stride

    def _axis(self, parameters: list[Tensor]) -> Tensor:
        return windows(self.axis, self.first(parameters[self.location]), self.points)

    def together(self, values: Tensor) -> Tensor:
        """Contributions [B, K, w] of `values` [B, K, P], all in the window of the first."""
        first, parameters = self.first(values[:, :1, self.location]), list(values.unbind(2))
        x = windows(self.axis, first, self.points).expand(-1, values.shape[1], -1)
        found = self.formula(x, self._arguments(parameters, {}), tuple(x.shape))
        return self.noise.numbers(found) * windows(
            self.noise.scale, first * self.stride, self.width
        )

    def _scaled(self, value: Tensor, parameters: list[Tensor]) -> Tensor:
        start = self.first(parameters[self.location]) * self.stride
        each = self.noise.numbers(value).unflatten(1, (start.shape[1], -1))
        return (each * windows(self.noise.scale, start, self.width)[:, :, None]).flatten(1, 2)


@dataclass
class Frames:
    """R stretches of `size` whitened numbers from `origin` [R], into which windows are laid."""

    term: LocalTerm
    origin: Tensor
    size: int

    @classmethod
    def around(cls, term: LocalTerm, centre: Tensor, span: int) -> "Frames":
        """Stretches of `span` windows, about the individuals `centre` [R, P]."""
        total = term.axis.shape[0] * term.stride
        size, before = min(span * term.width, total), (span - 1) * term.points // 2 * term.stride
        return cls(term, (term.start(centre) - before).clamp(0, total - size), size)

    @classmethod
    def over(cls, term: LocalTerm, point: Tensor, points: int) -> "Frames":
        """Stretches that hold the windows around so many `points` from each `point` [R] on."""
        length = min(points + term.points, len(term.axis))
        first = (point - term.points // 2).clamp(0, len(term.axis) - length)
        return cls(term, first * term.stride, length * term.stride)

    def reached(self, point: Tensor, points: int) -> Tensor:
        """The numbers [R, size] that those windows touch: near the data's ends, not all."""
        term, last = self.term, len(self.term.axis) - self.term.points
        low, high = ((point + i - term.points // 2).clamp(0, last) for i in (0, points - 1))
        at = (self.origin[:, None] + torch.arange(self.size, device=point.device)) // term.stride
        return (at >= low[:, None]) & (at < high[:, None] + term.points)

    def rows(self, index: Tensor) -> "Frames":
        return Frames(self.term, self.origin[index], self.size)

    def _offsets(self, values: Tensor) -> Tensor:
        return self.term.start(values) - self.origin[:, None]

    def holds(self, values: Tensor, alive: Tensor) -> Tensor:
        """Whether [R] the windows of `values` [R, K, P] lie wholly inside."""
        offsets = self._offsets(values)
        return (((offsets >= 0) & (offsets <= self.size - self.term.width)) | ~alive).all(1)

    def embed(self, pieces: Tensor, values: Tensor) -> Tensor:
        """`pieces` [R, K, X, w] of individuals `values` [R, K, P], as [R, K, X, size]."""
        offsets = self._offsets(values).clamp(-self.term.width, self.size)[..., None]
        padded = torch.nn.functional.pad(pieces, (self.size, self.size))
        rows = torch.arange(pieces[..., 0].numel(), device=offsets.device).view(pieces.shape[:3])
        return windows(padded, rows * padded.shape[3] + self.size - offsets, self.size)

    def signal(self, values: Tensor, alive: Tensor) -> Tensor:
        """The summed templates [R, size] of those of `values` [R, K, P] that are `alive`."""
        return self.total(self.term(values, {}), values, alive)

    def total(self, each: Tensor, values: Tensor, alive: Tensor) -> Tensor:
        """`signal`, given the templates `each` [R, K, w]."""
        return self.embed(each.where(alive[..., None], 0)[:, :, None], values).sum((1, 2))


class Arrivals(NamedTuple):
    """Individuals for n cells of a population, of which only the `real` ones are taken."""

    cells: Tensor  # [n] indices into the slots of all chains
    real: Tensor  # [n]
    values: Tensor  # [n, P]
    each: Tensor  # [n, w] their templates


class LocalSignalLikelihood(SignalLikelihood):
    """As `SignalLikelihood`, where each template is zero outside `window` points of the data.

    Each `Template` names its `location` parameter, in the units of `x`, and its function gets only
    the window around that: x is [B, K, window]. The data are one channel with ascending `x`, and
    the noise is known.

    Args:
        x: As for `SignalLikelihood`, ascending.
        data: One channel, real or complex.
        templates: By species, a `Template` that names its location.
        sigma: The known noise: a number, or one per point.
        window: The number of points that a template touches.
        mask: False at gaps.
    """

    terms: list[LocalTerm]  # type: ignore[assignment]

    @limited()
    def __init__(
        self,
        x: ArrayLike,
        data: ArrayLike | None,
        templates: Mapping[str, Template],
        sigma: ArrayLike,
        window: int,
        mask: ArrayLike | None = None,
    ) -> None:
        super().__init__(x, data, templates, sigma, mask=mask)
        if (
            callable(sigma)
            or self.data["values"].ndim > 1
            or self.x.ndim > 1
            or (self.x.diff() < 0).any()
            or (self.x[self.data["used"]].diff() <= 0).any()
        ):
            raise ConfigError("Local templates need one channel, ascending x and a known sigma.")
        if not isinstance(window, int) or not 0 < window <= len(self.x):
            raise ConfigError(
                f"window must be a number of points from 1 to {len(self.x)}, not {window!r}."
            )
        if not all(getattr(template, "location", None) for template in templates.values()):
            raise ConfigError("Each local template must be a Template that names its location.")
        if any(isinstance(template, NumpyTemplate) for template in templates.values()):
            raise ConfigError(
                "A NumpyTemplate returns its own window. Give it to SignalLikelihood instead."
            )
        self.window = window
        self.touched = max(window, len(self.x) // _WORKED)

    def connect(self, species: Mapping[str, Species]) -> None:
        super().connect(species)
        if self.coupled:
            raise ConfigError("Local templates cannot depend on global parameters.")
        self.by_name = {term.name: term for term in self.terms}

    def _term(self, given: Given, species: Species, shared: Sequence[str], noisy: bool) -> Term:
        return LocalTerm(super()._term(given, species, shared, noisy), species, self.window)

    def numbers_per_chain(self, slots: int) -> int:
        return 3 * len(self.white) + 16 * slots * self.window

    def origins(self, society: Society) -> Tensor:
        """Where each chain's residual begins in the flattened residuals, [C, 1]."""
        return torch.arange(society.size, device=self.white.device)[:, None] * self.white.shape[0]

    def prepare(self, society: Society) -> Cache:
        cache = {"residual": self.white + society.new_zeros(1)}
        for name, term in self.by_name.items():
            population = society[name]
            each = cache[term.key] = term.living(population.values, {}, population.alive)[0]
            start = cache[f"start/{name}"] = term.start(population.values)
            add_windows(cache["residual"], self.origins(society) + start, each, -1)
            cache[f"removal/{name}"] = society.new_zeros(population.slots)
            cache[f"stale/{name}"] = population.alive
        return {**cache, "total": self.total(cache)}

    def revised(self, old: Society, cache: Cache, new: Society) -> None:
        return None

    def refresh_total(self, society: Society, cache: Cache) -> Cache:
        return cache

    def refresh(self, society: Society, cache: Cache) -> Cache:
        fresh = {}
        for name in self.varying:
            term, stale = self.by_name[name], cache[f"stale/{name}"]
            cells = needed(stale.flatten())
            each = cache[term.key].flatten(0, 1).index_select(0, cells)
            starts = (
                cache[f"start/{name}"].flatten()[cells]
                + cells // stale.shape[1] * self.white.shape[0]
            )
            residual = windows(cache["residual"], starts, term.width)
            change = -torch.linalg.vecdot(each, residual.add_(each, alpha=0.5))
            fresh[f"removal/{name}"] = (
                cache[f"removal/{name}"].flatten().index_copy(0, cells, change).view_as(stale)
            )
            fresh[f"stale/{name}"] = torch.zeros_like(stale)
        return {**cache, **fresh}

    def change(
        self, old: Society, cache: Cache, edit: Edit, new: Society, active: Tensor
    ) -> tuple[Tensor, Cache]:
        if edit.species not in self.by_name:
            return old.new_zeros(), {}
        term = self.by_name[edit.species]
        alive = edit.alive & active[:, None] if term.opaque else edit.alive
        each = term.living(edit.values, {}, alive)[0]
        pieces = torch.cat([each, -take(cache[term.key], edit.slots)], 1)  # [C, 2K, w]
        starts = torch.cat(
            [term.start(edit.values), take(cache[f"start/{term.name}"], edit.slots)], 1
        )
        # The whole change to the signal, as seen in each piece's own window.
        shift = (starts[:, :, None] - starts[:, None]).clamp(-term.width, term.width)
        padded = torch.nn.functional.pad(pieces, (term.width, term.width))
        rows = torch.arange(starts.numel(), device=starts.device).view_as(starts)[:, None]
        step = windows(padded, (3 * rows + 1) * term.width + shift, term.width).sum(2)
        places = self.origins(old) + starts
        residual = windows(cache["residual"], places, term.width)
        change = (pieces * residual.add_(step, alpha=-0.5)).sum((1, 2))
        return change, {"pieces": pieces, "starts": starts, "places": places, "change": change}

    def commit(self, cache: Cache, edit: Edit, pending: Cache, accepted: Tensor) -> Cache:
        if not pending:
            return cache
        term, size = self.by_name[edit.species], edit.slots.shape[1]
        pieces, starts = pending["pieces"], pending["starts"]
        add_windows(
            cache["residual"], pending["places"], select(accepted, pieces, pieces.new_zeros(())), -1
        )
        each = select(accepted, pieces[:, :size], -pieces[:, size:])
        cache[term.key].scatter_(1, edit.slots[..., None].expand_as(each), each)
        cache[f"start/{term.name}"].scatter_(
            1, edit.slots, select(accepted, starts[:, :size], starts[:, size:])
        )
        fresh = {"total": torch.where(accepted, cache["total"] + pending["change"], cache["total"])}
        # As floats, whose minimum is vectorised where that of integers is not.
        touched = select(accepted, starts, starts.new_full((), -term.width)).double()[..., None]
        for name in self.varying:
            gaps = (cache[f"start/{name}"].double()[:, None] - touched).abs_().amin(1)
            fresh[f"stale/{name}"] = cache[f"stale/{name}"] | (gaps < term.width)
        return {**cache, **fresh}

    def turn_over(
        self, state: State, name: str, cells: Tensor, leaving: Tensor, new: Arrivals, gain: Tensor
    ) -> tuple[Society, Cache]:
        """Empty the `cells` [n] that are `leaving` [n], and take in the `new` individuals.

        The log-likelihood is known to rise by `gain` [C]. The state's cache is used up.
        """
        term, population, cache = self.by_name[name], state.society[name], dict(state.cache)
        each, starts = cache[term.key].flatten(0, 1), cache[f"start/{name}"].flatten()

        def shift(cells: Tensor, real: Tensor, pieces: Tensor, starts: Tensor, sign: int) -> None:
            pieces = select(real, pieces, pieces.new_zeros(()))
            places = starts + cells // population.slots * len(self.white)
            add_windows(cache["residual"], places, pieces, -sign)
            each.index_add_(0, cells, pieces, alpha=sign)

        def written(x: Tensor, cells: Tensor, real: Tensor, found: Tensor) -> Tensor:
            spared = torch.cat([x, x[:1]])  # what is not real goes to a last row
            return spared.index_copy_(0, cells.where(real, len(x)), found)[:-1]

        rows = needed(leaving)
        cells, leaving = cells[rows], leaving[rows]
        shift(cells, leaving, each[cells], starts[cells], -1)
        new = Arrivals(*(x[needed(new.real)] for x in new))
        begin = term.start(new.values).clamp(0, len(self.white) - term.width)
        shift(new.cells, new.real, new.each, begin, 1)
        alive = written(population.alive.flatten(), cells, leaving, ~leaving)
        alive = written(alive, new.cells, new.real, new.real).view_as(population.alive)
        values = written(population.values.flatten(0, 1), new.cells, new.real, new.values)
        cache[f"start/{name}"] = written(starts, new.cells, new.real, begin).view_as(alive)
        society = state.society.replace(name, population.like(values.view(*alive.shape, -1), alive))
        stale = {f"stale/{other}": society[other].alive for other in self.varying}
        return society, cache | stale | {"total": cache["total"] + gain}

    def linearise(
        self, name: str, values: Tensor, society: Society, cache: Cache, alive: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """As for `SignalLikelihood`, but each individual is in its own window, with no misfit."""
        each, jacobian = self.by_name[name].linearised(values, {}, alive)
        return each, jacobian, torch.zeros_like(each[:, 0])

    def surroundings(
        self, name: str, cache: Cache, rows: Tensor, centre: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        frames = Frames.around(self.by_name[name], centre, 2)
        starts = rows * self.white.shape[0] + frames.origin
        return windows(cache["residual"], starts, frames.size), None

    def aligned(self, name: str, pieces: Tensor, values: Tensor, centre: Tensor) -> Tensor:
        return Frames.around(self.by_name[name], centre, 2).embed(pieces, values)

    def signal(
        self, society: Society, name: str | None = None, points: int | None = None
    ) -> Tensor:
        """The summed templates [B, n] of one species, or of all, at the first `points` points."""
        points = points or len(self.x)
        total = self.data["values"].new_zeros((society.size, points + self.window))
        origins = torch.arange(society.size, device=total.device)[:, None] * total.shape[1]
        for term in self.terms:
            if name in (None, term.name):
                population = society[term.name]
                first = term.first(population.values[..., term.location])
                shown = population.alive & (first < points)
                each = term.raw(list(population.values[shown][:, None].unbind(2)), {})[:, 0]
                add_windows(total, (origins + first)[shown], each.to(total.dtype))
        return total[:, :points]

    def curves(self) -> dict[str, Curve]:
        """Only the start of the data: the whole would be too dense to read."""
        points, values = min(_SHOWN, len(self.x)), self.data["values"]
        values = torch.where(self.data["used"], values, math.nan)
        part = torch.abs if values.is_complex() else torch.real
        shown = partial(self.signal, points=points)
        return {
            "signal": Curve(
                self.x[:points], lambda society: part(shown(society)), part(values[:points])
            )
        }


def local_likelihood(model: Model) -> LocalSignalLikelihood:
    assert isinstance(model.likelihood, LocalSignalLikelihood)
    return model.likelihood
