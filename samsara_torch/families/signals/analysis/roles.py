"""What a template's parameters do, found by evaluating it at a few draws from the prior.

Nothing here can change the posterior: a role only chooses coordinates and proposals.
"""

import itertools
import math
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from samsara_torch.families.signals.model.likelihood import likelihood_of
from samsara_torch.families.signals.model.templates import LONGEST, Term
from samsara_torch.model.coordinates import GAINS, Warp
from samsara_torch.model.model import Model
from samsara_torch.model.society import GLOBALS, Society
from samsara_torch.model.species import Species
from samsara_torch.model.switches import Switches

_TEN = math.log(10)
_INCREASING = (
    Warp(),
    Warp("log"),
    Warp("reciprocal", scale=-1),
    *(Warp("exp", sign * rate, sign) for rate in (1, _TEN) for sign in (1, -1)),
)
_TOLERANCE = 1e-5
"""Relative to the template: above the rounding of phases at large times, and of float32 code."""
_TURNS = (2 * math.pi, 360, 1)
"""The usual ranges of an angle."""
_FEW = 4
"""Draws at which a parameter is tried as an angle."""
_UNEVEN = 0.1
"""A parameter is warped only if the log of its effect scatters by more than this."""
_EVENER = 0.6
"""And only if the warp leaves at most this share of that scatter."""
_FINEST = 0.25
"""A discrete parameter's least resolution, in cells. Values with unrelated templates then do not
overlap, and the points of one cell do."""
_ABSORBED = 0.7
"""A shear is taken if it leaves at most this share of a parameter's effect."""
_MOST_ANGLES = 4
"""Among which twins are sought, by all their quarter turns."""
_OPAQUE = 50_000
"""The cost that is assumed of a template whose work torch does not see: about 0.1 ms."""


class _Operations(TorchFunctionMode):
    """Counts the numbers that torch's operations produce."""

    numbers = 0

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = function(*args, **(kwargs or {}))
        self.numbers += result.numel() if isinstance(result, Tensor) else 0
        return result


def cost(term: Term, society: Society) -> int:
    """The numbers that are computed on the way to one template. Unlike a time, it is repeatable."""
    with _Operations() as operations:
        term(society[term.name].values, society.globals)
    return max(operations.numbers // society.size, _OPAQUE * term.opaque)


class Probe:
    """A term's templates at `society`'s one individual per row, with one parameter changed."""

    def __init__(self, term: Term, species: Species, society: Society) -> None:
        self.term, self.species, self.society = term, species, society
        self.values = society[species.name].values  # [B, 1, P]
        self.base = term(self.values, society.globals)[:, 0]

    def at(self, column: int, new: Tensor) -> tuple[Tensor, Tensor]:
        """Templates [B, m] with `column` at `new` [B] where the prior allows; the values used."""
        values = self.values.clone()
        values[:, 0, column] = new
        values = self.species.coordinates.wrap(values)
        values = values.where(self.species.supports(values, self.society)[..., None], self.values)
        return self.term(values, self.society.globals)[:, 0], values[:, 0, column]

    def same(self, found: Tensor, expected: Tensor) -> bool:
        size = expected.norm(dim=1)
        close = (found - expected).norm(dim=1) <= _TOLERANCE * size + 1e-12 * size.max()
        return bool(close.all() and size.max() > 0)

    def gain(self, column: int) -> Warp | None:
        """The function of `column` to which the template is proportional, if there is one."""
        old = self.values[:, 0, column]
        found, new = self.at(column, old.roll(1))
        if self.same(found, self.base):
            return None
        for warp in GAINS:
            if self.same(found, self.base * (warp.forward(new) / warp.forward(old))[:, None]):
                return warp
        return None

    def rotates(self, column: int) -> bool:
        """Whether the template is cos * A + sin * B of `column`, one turn to its period."""
        low, high = self.species.periods.get(self.species.names[column], (0, 0))
        if low == high:
            return False
        share, old = 0.37, self.values[:, 0, column]  # any share that no harmonic repeats
        quarter, found = (self.at(column, old + s * (high - low))[0] for s in (0.25, share))
        angle = 2 * math.pi * share
        return self.same(found, math.cos(angle) * self.base + math.sin(angle) * quarter)

    def skew(self, column: int) -> float:
        """How far the template's path, as `column` rotates it, is from a circle."""
        low, high = self.species.periods[self.species.names[column]]
        quarter = self.at(column, self.values[:, 0, column] + (high - low) / 4)[0]
        first, second = self.base.square().sum(1), quarter.square().sum(1)
        uneven = (first - second).hypot(2 * torch.linalg.vecdot(self.base, quarter))
        return float((uneven / (first + second)).nanmean())

    def twins(self) -> Tensor | None:
        """The turns [T, P] of the angles that change no template, if there is more than none."""
        coordinates, shared = self.species.coordinates, self.society.globals
        columns = coordinates.periodic.nonzero()[:_MOST_ANGLES, 0]
        if not len(columns):
            return None
        quarters = self.values.new_tensor([*itertools.product(range(4), repeat=len(columns))])
        turns = self.values.new_zeros((len(quarters), self.values.shape[2]))
        turns[:, columns] = quarters / 4 * coordinates.period[columns]
        found, loudest = [turns[0]], self.base.norm(dim=1).nan_to_num(0).argmax()[None]
        for turn in turns[1:]:
            values = coordinates.wrap(self.values + turn)
            if not self.species.supports(values, self.society).all():
                continue
            one = self.term(values[loudest], {name: x[loudest] for name, x in shared.items()})[:, 0]
            if self.same(one, self.base[loudest]) and self.same(
                self.term(values, shared)[:, 0], self.base
            ):
                found.append(turn)
        twins = torch.stack(found)
        # A step must be as likely as the one that undoes it.
        undone = coordinates.shortest(twins[:, None] + twins).abs().amax(2).amin(1) < _TOLERANCE
        return twins[undone] if undone.sum() > 1 else None


def angles(model: Model, species: Species) -> list[str]:
    """Parameters that span one turn and give the same template at both ends, undeclared."""
    terms, found = likelihood_of(model).terms_of(species.name), []
    if (model.likelihood.size or 0) > LONGEST:
        return []
    for column, (name, (low, high)) in enumerate(
        zip(species.names, species.prior.bounds, strict=True)
    ):
        turns = any(math.isclose(high - low, turn, rel_tol=1e-6) for turn in _TURNS)
        if turns and len(terms) == 1 and species.name != GLOBALS and name not in species.periods:
            # A mistake in a template is reported when it is first used in earnest.
            with suppress(Exception), torch.no_grad():
                probe = Probe(
                    terms[0], species, model.draw(_FEW, dict.fromkeys(model.species, 1), seed=0)
                )
                shares = (1e-9, 1 - 1e-9, 0.37)
                ends = (probe.values[:, 0, 0] * 0 + low + s * (high - low) for s in shares)
                first, last, between = (probe.at(column, end)[0] for end in ends)
                loud = first.norm() > 0.1 * between.norm()  # not a peak that has left the data
                if loud and probe.same(last, first) and not probe.same(between, first):
                    found.append(name)
    return found


def discrete_resolutions(term: Term, species: Species, society: Society, usual: Tensor) -> Tensor:
    """`usual` [P], but for discrete columns how far each moves to make another template.

    They have no derivative, so the next value is tried, at `society`'s one individual per row.
    """
    values, switches, found = society[species.name].values, Switches(species), usual.clone()
    own = term(values, society.globals)[:, 0]
    for column, axis in zip(switches.columns, switches.axes, strict=True):
        new = switches.stepped(values, axis)
        new = new.where(species.supports(new, society)[..., None], values)
        change = (term(new, society.globals)[:, 0] - own).norm(dim=1) / own.norm(dim=1)
        change = change.nanmedian()  # the root of 2 if they are unrelated
        cells = ((1 - change.square() / 2) / change).clamp(min=_FINEST)
        found[column] = found[column].fmin(cells * species.coordinates.cell[column])
    return found


def evenest(theta: Tensor, effect: Tensor, usual: Warp, positive: bool) -> Warp:
    """The warp of a parameter in which its `effect` [B], per unit of `theta` [B], varies least.

    For a period, or the log of either, that is the frequency.
    """

    def scatter(warp: Warp) -> float:
        logs = effect.log() + warp.log_stretch(theta)
        usable = warp.forward(theta).isfinite().all() and (positive or warp.kind in ("same", "exp"))
        found = (logs - logs.nanmedian()).abs().nanmedian().nan_to_num(math.inf)
        return float(found) if usable else math.inf

    best = min(_INCREASING, key=scatter)
    return best if scatter(usual) > _UNEVEN and scatter(best) < _EVENER * scatter(usual) else usual


def shear(jacobian: Tensor, order: list[int], periods: Tensor) -> Tensor:
    """B [P, P] such that parameters = B u, and each u in `order` does not repeat those before it.

    `jacobian` [B, P, m] is of templates at unit norm. So a phase moves to the middle of the data.
    Periodic columns come first in `order`, and shear each other by whole turns, so that u wraps
    as the parameters do.
    """
    matrix = torch.eye(jacobian.shape[1], dtype=jacobian.dtype)
    norms = jacobian.norm(dim=2).square().mean(0).sqrt().clamp(min=1e-300)
    flat = (jacobian / norms[:, None]).movedim(1, 2).flatten(0, 1)
    for rank, column in enumerate(order[1:], 1):
        earlier = order[:rank]
        fit = torch.linalg.lstsq(flat[:, earlier], flat[:, [column]], driver="gelsd").solution[:, 0]
        fit = fit * norms[column] / norms[earlier]
        if periods[column] < math.inf:
            turns = periods[earlier] / periods[column]
            fit = (fit / turns).round() * turns
        left = (jacobian[:, column] - fit @ jacobian[:, earlier]).norm(dim=1)
        if (left / jacobian[:, column].norm(dim=1)).nanmedian() < _ABSORBED:
            matrix[earlier, column] = -fit
    return matrix
