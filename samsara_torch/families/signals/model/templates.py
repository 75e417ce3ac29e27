"""Templates: what one individual adds to the data, or to the noise's variance."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd import grad

from samsara_torch.errors import ConfigError, SamsaraError
from samsara_torch.families.signals.model.differences import Differences, Exits, probes
from samsara_torch.families.signals.model.formula import Formula
from samsara_torch.families.signals.model.noise import Noise
from samsara_torch.families.signals.model.numpy_formula import failure
from samsara_torch.families.signals.model.support import Support
from samsara_torch.model.placement import Placeable
from samsara_torch.model.skipping import compiled, idle
from samsara_torch.model.society import GLOBALS
from samsara_torch.model.species import Species
from samsara_torch.native.pointwise import Pointwise, alike, pointwise

_TRIAL = (2, 3)
"""Societies and individuals in a trial call. With one of each, a tensor passes for a number."""
LONGEST = 10**6
"""Longer data get the smallest of trials while a model is built: a run may yet refuse them."""


@dataclass(frozen=True)
class Template:
    """A template function, and optionally what its parameters mean, which better moves can use.

    `function(x, **parameters)` takes parameters by name, its species' or global ones, each shaped
    [B, K, 1] (one more axis of 1 for channels), and returns `[B, K, *data.shape]`.

    The sampler finds the roles out for itself; naming them is for where it cannot be sure, and
    affects speed only. A parameter whose name starts with `log_` holds the natural log.

    Args:
        function: The template.
        amplitude: The parameter to which it is proportional.
        frequency: That of a signal close to amplitude * cos(2 pi frequency t + pi chirp t^2 +
            phase), where t is x less the epoch.
        chirp: As in that formula.
        phase: Likewise.
        location: For `LocalSignalLikelihood`, the parameter that places its window; one for each
            axis if the data have several.
        epoch: A number: the x at which the frequency and the phase are stated.
    """

    function: Callable[..., Tensor]
    amplitude: str | None = None
    frequency: str | None = None
    chirp: str | None = None
    phase: str | None = None
    location: str | tuple[str, ...] | None = None
    epoch: float = 0.0

    @property
    def locations(self) -> tuple[str, ...]:
        return (self.location,) if isinstance(self.location, str) else tuple(self.location or ())


@dataclass(frozen=True)
class NumpyTemplate(Template):
    """A template in NumPy, or in any code that Python can call. It needs no derivatives.

    `function(x, **parameters)` gets x as an array and each parameter as a float, and returns an
    array in the data's shape. Or it returns `(first, window)`: the template is then zero except
    from point `first` of the last axis on, and what lies beyond the data is dropped. Where the
    model fails it returns None or NaN throughout, or raises `ForwardFailure`, and that point has
    zero likelihood.

    Args:
        function: The template.
        amplitude, frequency, chirp, phase, location, epoch: As for `Template`.
        batched: Whether each parameter is an array [n]. The result, `first` and `window` then
            each gain a leading axis of n.
    """

    function: Callable[..., Any]
    _: KW_ONLY
    batched: bool = False


class Term(Placeable):
    """What a species adds to the whitened data's mean or, if `stochastic`, to their variance.

    Where a template fails it is taken as zero, which will do for any proposal. Only `living` tells.
    """

    opaque = False
    """True if the template leaves torch, so that each call is paid for and none is made idly."""
    differences: Differences | None = None
    """Where autograd cannot follow it."""
    support = Support()

    def __init__(
        self,
        template: Template,
        formula: Formula,
        species: Species,
        axis: Tensor,
        noise: Noise,
        stochastic: bool = False,
    ) -> None:
        self.template, self.name, self.stochastic = template, species.name, stochastic
        self.formula, self.axis, self.noise = formula, axis, noise
        self.key = f"{'variance' if stochastic else 'mean'}/{species.name}"
        used = formula.parameters
        self.columns = {p: species.names.index(p) for p in used if p in species.names}
        self.shared = tuple(p for p in used if p not in species.names)
        roles = (template.amplitude, template.frequency, template.chirp, template.phase)
        for parameter in (*roles, *template.locations):
            if parameter is not None and parameter not in species.names:
                raise ConfigError(
                    f"The template of {self.name!r} names {parameter!r}, not one of "
                    f"{list(species.names)}."
                )
        self.shape = tuple(noise.precision.shape) if stochastic else noise.shape
        self.identity = object()  # as a `Formula` has
        self.width = len(noise.scale)  # whitened numbers

    def settle(self, species: Mapping[str, Species], used: Tensor) -> None:
        """Try the function on valid parameters, given where the data are `used`."""
        trial = _TRIAL if used.numel() <= LONGEST else (2, 1)
        parameters = list(species[self.name].example.repeat(*trial, 1).unbind(2))
        shared = {
            name: species[GLOBALS].example[species[GLOBALS].names.index(name)].repeat(_TRIAL[0])
            for name in self.shared
        }
        whole = used if self.shape == used.shape else None
        self.formula.settle(self._axis(parameters), self._arguments(parameters, shared), whole)
        self.opaque = self.formula.fallible
        own, shared = species[self.name], {name: x[:1] for name, x in shared.items()}
        differences = Differences(own, list(self.columns.values()))
        self.differences = differences if self.opaque else None
        # A mistake in a template is reported when it is first used in earnest.
        with suppress(Exception):
            templates = partial(self, shared=shared)
            if not self.opaque and used.numel() <= LONGEST and self._hides(own, shared):
                with Exits() as exits:
                    templates(own.example[None, None])
                self.opaque, self.differences = exits.seen, differences
            if self.differences is not None:
                differences.calibrate(templates, probes(own))
            self.formula.fusable = self.differences is None

    def _hides(self, species: Species, shared: dict[str, Tensor]) -> bool:
        """Whether some parameter has an effect that autograd does not see."""
        with torch.inference_mode(False), torch.enable_grad():
            parameters = [x.clone().requires_grad_() for x in species.example[:, None, None]]
            try:
                total = self._whitened(parameters, {n: x.clone() for n, x in shared.items()}).sum()
                slopes: Sequence[Tensor | None] = grad(total, parameters, allow_unused=True)
            except RuntimeError:  # NumPy was given a tensor, or nothing is left to differentiate
                slopes = [None] * len(parameters)
        unseen = Differences(species, [i for i in self.columns.values() if slopes[i] is None])
        if not len(unseen.columns):
            return False
        # The edge of a box has no derivative either, and seldom any effect.
        changed = unseen.changes(partial(self, shared=shared), probes(species)) > 0
        return bool((changed.sum(0) > 1).any())

    def _arguments(self, parameters: list[Tensor], shared: dict[str, Tensor]) -> dict[str, Tensor]:
        batch, ones = parameters[0].shape, (1,) * len(self.shape)
        arguments = {p: parameters[i].reshape(batch + ones) for p, i in self.columns.items()}
        for name in self.shared:
            arguments[name] = shared[name].reshape((batch[0], 1) + ones)
        return arguments

    def raw(self, parameters: list[Tensor], shared: dict[str, Tensor]) -> Tensor:
        """The user's function [B, K, ...] of P `parameters` [B, K] and globals `shared` [B]."""
        value = self._raw(parameters, shared)
        return _cleared(value)[0] if self.formula.fallible else value

    def _raw(self, parameters: list[Tensor], shared: dict[str, Tensor]) -> Tensor:
        wanted, arguments = (*parameters[0].shape, *self.shape), self._arguments(parameters, shared)
        try:
            value = self.formula(self._axis(parameters), arguments, wanted)
        except Exception as error:
            if self.opaque and not isinstance(error, SamsaraError | MemoryError):
                self._blame(parameters, shared, error)
            raise
        if value.is_complex() and (self.stochastic or not self.noise.complex):
            raise ConfigError(f"The template of {self.name!r} is complex, and must be real here.")
        return value

    def _blame(self, parameters: list[Tensor], shared: dict[str, Tensor], error: Exception) -> None:
        """Name the individual that raised `error`, if one does so alone."""
        values = torch.stack(parameters, 2)
        if parameters[0].numel() == 1:
            point = {name: float(x) for name, x in self._arguments(parameters, shared).items()}
            raise failure(self.formula.role, error, point) from error
        for row, individuals in enumerate(values):
            for one in individuals:
                self._raw(list(one[:, None, None]), {n: shared[n][row, None] for n in self.shared})

    def at(self, x: Tensor, values: Tensor, shared: dict[str, Tensor]) -> Tensor:
        """A torch function [B, K, ..., G] for `values` [B, K, P] at other `x` [G]."""
        arguments = self._arguments(list(values.unbind(2)), shared)
        return self.formula(x, arguments, (*values.shape[:2], *self.shape[:-1], len(x)))

    def only(self, values: Tensor, shared: dict[str, Tensor], wanted: Tensor) -> Tensor:
        """`raw` for `values` [B, K, P], where only those that are `wanted` [B, K] will be read."""
        if not self.opaque:
            return self.raw(list(values.unbind(2)), shared)
        return self._spared(self.raw, self.shape, values, shared, wanted)

    def living(
        self, values: Tensor, shared: dict[str, Tensor], alive: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Contributions [B, K, m] that are zero unless `alive` [B, K], and which have failed."""
        if not self.opaque:
            each = self(values, shared)
            return each if idle(~alive) else each.where(alive[..., None], 0), torch.zeros_like(
                alive
            )
        if not self.formula.fallible:
            each = self._spared(self._whitened, (self.width,), values, shared, alive)
            return each, torch.zeros_like(alive)
        whiten = self.noise.relative if self.stochastic else self.noise.whiten
        return _cleared(
            self._spared(lambda *x: whiten(self._raw(*x)), (self.width,), values, shared, alive)
        )

    def _spared(
        self,
        function: Callable[[list[Tensor], dict[str, Tensor]], Tensor],
        shape: tuple[int, ...],
        values: Tensor,
        shared: dict[str, Tensor],
        wanted: Tensor,
    ) -> Tensor:
        """`function` [B, K, *shape] of those of `values` [B, K, P] that are `wanted`, or zero."""
        row, slot = wanted.nonzero().unbind(1)
        if not len(row):
            return values.new_zeros((*wanted.shape, *shape))
        parameters = list(values[row, slot, None].unbind(2))
        found = function(parameters, {name: shared[name][row] for name in self.shared})[:, 0]
        if len(row) == wanted.numel():
            return found.unflatten(0, wanted.shape)
        return found.new_zeros((*wanted.shape, *shape)).index_put_((row, slot), found)

    def _axis(self, parameters: list[Tensor]) -> Tensor:
        return self.axis

    def __call__(self, values: Tensor, shared: dict[str, Tensor]) -> Tensor:
        """Whitened contributions [B, K, m] of individuals `values` [B, K, P]."""
        return self._whitened(list(values.unbind(2)), shared)

    def _whitened(self, parameters: list[Tensor], shared: dict[str, Tensor]) -> Tensor:
        return self._scaled(self.raw(parameters, shared), parameters)

    def _scaled(self, value: Tensor, parameters: list[Tensor]) -> Tensor:
        """Whiten `value` [B, K X, ...]: X series for each individual."""
        return self.noise.relative(value) if self.stochastic else self.noise.whiten(value)

    def linearised(
        self, values: Tensor, shared: dict[str, Tensor], wanted: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Contributions [B, K, m] and their derivatives [B, K, P, m], read only where `wanted`."""
        if self.differences is None:
            return self._in_c(values, shared) or self._by_autograd(values, shared)
        points = self.differences.around(values)
        wanted = torch.ones_like(values[..., 0], dtype=torch.bool) if wanted is None else wanted
        alive = wanted[..., None].expand(points.shape[:3]).flatten(1)
        found, failed = (
            x.unflatten(1, points.shape[1:3])
            for x in self.living(points.flatten(1, 2), shared, alive)
        )
        return found[:, :, 0], self.differences.jacobian(points, found, failed)

    def _in_c(self, values: Tensor, shared: dict[str, Tensor]) -> tuple[Tensor, Tensor] | None:
        parameters = list(values.unbind(2))
        x, arguments = self._axis(parameters), self._arguments(parameters, shared)

        def jacobian(slopes: Pointwise) -> Tensor:
            found = self._scaled(slopes(x, arguments), parameters)
            return found.view(*values.shape, -1).nan_to_num_(0, 0, 0)

        def make() -> Pointwise | None:
            names = {i: name for name, i in self.columns.items()}
            by = [names.get(i, "") for i in range(len(parameters))]
            made = pointwise(self.formula.plain, x, arguments, by)
            return (
                made
                if made and alike(jacobian(made), self._by_autograd(values, shared)[1])
                else None
            )

        if not self.formula.suits_c(x, arguments, (*values.shape[:2], *self.shape)):
            return None
        slopes = compiled(values, self.identity, make)
        return (self(values, shared), jacobian(slopes)) if slopes else None

    def _by_autograd(self, values: Tensor, shared: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        # A gradient is linear in its seed, so differentiating it by the seed gives a Jacobian's
        # column. In eager mode that is several times faster than forward-mode autograd.
        with torch.inference_mode(False), torch.enable_grad():
            shared = {name: shared[name].clone() for name in self.shared}
            parameters = [column.clone().requires_grad_() for column in values.unbind(2)]
            try:
                value = self._whitened(parameters, shared)
            except RuntimeError as error:
                if "numpy" not in str(error):
                    raise
                raise ConfigError(
                    f"A parameter of {self.formula.role} goes through NumPy, where autograd "
                    "cannot follow. Make it a NumpyTemplate, or write that step in torch."
                ) from error
            jacobian = value.new_zeros((*values.shape, value.shape[2]))
            if value.requires_grad:
                seed = torch.zeros_like(value, requires_grad=True)
                gradients = grad(
                    (value * seed).sum(), parameters, create_graph=True, allow_unused=True
                )
                for i, gradient in enumerate(gradients):
                    if gradient is not None and gradient.requires_grad:
                        jacobian[:, :, i] = grad(
                            gradient.sum(), seed, retain_graph=True, materialize_grads=True
                        )[0]
        # A kink or a pole in a derivative must not poison a proposal.
        return value.detach(), jacobian.nan_to_num_(0, 0, 0)


def _cleared(value: Tensor) -> tuple[Tensor, Tensor]:
    """`value` [B, K, ...] with zeros for the templates that have failed, and which [B, K] have."""
    failed = value.flatten(2)[..., 0].isnan()
    if failed.any():
        value = value.masked_fill(failed.view(*failed.shape, *[1] * (value.ndim - 2)), 0)
    return value, failed
