"""The distinct modes that have been found, each as a Laplace approximation.

A mode is a peak of the posterior of the globals and the loud (high-SNR) individuals, which are the
mode's members. Faint individuals come and go by births and deaths, and are left out.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
import torch
from torch import Tensor

from samsara_torch.model.arithmetic import cholesky, half_log_det
from samsara_torch.model.likelihood import is_plain
from samsara_torch.model.society import Society
from samsara_torch.modes.climb import Peaks, climb
from samsara_torch.modes.landscape import Landscape
from samsara_torch.modes.space import Layout

FREEDOM = 8
"""Degrees of freedom of the Student's t that proposes from a mode. Its heavy tails let a chain far
from the peak leave. `student` needs an even number."""
LOUD = 8.0
"""The log-likelihood that a member must add: an SNR of 4, which noise seldom reaches."""
NEGLIGIBLE = 1e-4
"""The share of the weight below which a mode does not matter."""
_DRAWS = 48
"""From each new mode, for an importance estimate of its mass that does not assume a Gaussian."""
_LAPLACE_DISCOUNT = 5.0
"""Nats. On a curved ridge those draws miss, and Laplace's estimate less this is the better one."""
_PRIOR_DRAWS = 10
"""In a refit, a mode's present shape counts as this many draws per parameter, since the draws of a
chain are correlated."""
_REDUCED_MODES = 4
"""The number of heaviest modes that are climbed again without each of their members."""
_FEW_MEMBERS = 3
"""The most members of one species for which that is done, since each costs a climb."""
_SAME = 0.5
"""The mean squared distance, in widths, below which two peaks are one mode."""
_NEAR = 4.0
"""The same distance, below which two modes count as one discovery of the searches."""


def log_student(squares: Tensor, size: Tensor) -> Tensor:
    """Log density of a unit Student's t in `size` dimensions, at squared distances `squares`."""
    level = ((FREEDOM + size) / 2).lgamma() - math.lgamma(FREEDOM / 2)
    level = level - size / 2 * math.log(FREEDOM * math.pi)
    return level - (FREEDOM + size) / 2 * (squares / FREEDOM).log1p()


def student(like: Tensor) -> Tensor:
    """Draws of a unit Student's t, along the last axis of `like`."""
    halves = like.new_empty((*like.shape[:-1], FREEDOM // 2)).exponential_()
    return torch.randn_like(like) * halves.mean(-1, keepdim=True).rsqrt()


@dataclass
class Mode:
    layout: Layout
    z: Tensor  # [D]
    precision: Tensor  # [D, D]
    log_mass: float
    seen: int  # how many searches ended here; 0 if it was reached otherwise

    @cached_property
    def widths(self) -> Tensor:
        """[D] of each coordinate alone."""
        return torch.cholesky_inverse(cholesky(self.precision)).diagonal().sqrt()

    @cached_property
    def outline(self) -> tuple[np.ndarray, np.ndarray]:
        """For a quick test in `holds`: each parameter's sorted values [D], and their tolerance."""
        values, reach = [], []
        parts = zip(
            self.layout.spaces.values(), *map(self.layout.split, (self.z, self.widths)), strict=True
        )
        for space, z, width in parts:
            values.append(z.sort(0).values.flatten())
            widest = width.sort(0).values[-1:].masked_fill(space.periodic, math.inf)
            reach.append(widest.expand_as(z).flatten() * math.sqrt(_SAME * self.layout.size))
        return torch.cat(values).cpu().numpy(), torch.cat(reach).cpu().numpy()

    def refit(self, moments: Tensor) -> None:
        """Move towards the mean and covariance of chains, given their `moments` about `z`.

        The curvature at the peak misses the flanks, where a mode on a ridge has most of its mass.
        """
        old = _PRIOR_DRAWS * (self.layout.size + 1)
        total = moments[0, 0] + old
        shift = moments[0, 1:] / total
        second = (moments[1:, 1:] + old * torch.cholesky_inverse(cholesky(self.precision))) / total
        factor = cholesky(second - shift[:, None] * shift)
        if moments[0, 0] > 0 and factor.isfinite().all():
            precision = torch.cholesky_inverse(factor)
            if cholesky(precision).isfinite().all():
                self.z, self.precision = self.z + shift, precision

    def pairs(self, other: "Mode") -> list[list[tuple[int, int, float, float]]]:
        """Per species, the best pairing of the two modes' members.

        A pair is their indices, and their mean squared distance in the wider one's widths and in
        the narrower one's, where a difference between the widths counts too.
        """
        found = []
        parts = [m.layout.split(x) for m in (self, other) for x in (m.z, m.widths)]
        for space, z, width, other_z, other_width in zip(
            self.layout.spaces.values(), *parts, strict=True
        ):
            offsets, width = space.shortest(z[:, None] - other_z), width[:, None]
            loose = (offsets / width.maximum(other_width)).square().mean(2).cpu()
            strict = (offsets / width.minimum(other_width)).square() + (
                2 * (width / other_width).log()
            ).square()
            strict = strict.mean(2).cpu()
            rows, columns = scipy.optimize.linear_sum_assignment(loose.log1p().numpy())
            found.append(
                [
                    (i, j, float(loose[i, j]), float(strict[i, j]))
                    for i, j in zip(rows.tolist(), columns.tolist(), strict=True)
                ]
            )
        return found

    def is_near(self, other: "Mode") -> bool:
        if self.layout.counts != other.layout.counts:
            return False
        return all(pair[2] < _NEAR for pairs in self.pairs(other) for pair in pairs)

    def extends(self, other: "Mode") -> bool:
        """Whether this mode is `other` with more individuals."""
        counts = zip(self.layout.counts, other.layout.counts, strict=True)
        if self.layout.counts == other.layout.counts or any(own < theirs for own, theirs in counts):
            return False
        return all(pair[2] < _NEAR for pairs in self.pairs(other) for pair in pairs)

    def holds(self, other: "Mode") -> bool:
        """Whether `other`'s peak is, to this mode's own precision, the same."""
        if self.layout.counts != other.layout.counts:
            return False
        if (abs(self.outline[0] - other.outline[0]) > self.outline[1]).any():  # spares the pairing
            return False
        parts = zip(
            self.layout.spaces.values(),
            self.layout.split(self.z),
            other.layout.split(other.z),
            self.pairs(other),
            strict=True,
        )
        offset = torch.cat(
            [
                space.shortest(theirs[[pair[1] for pair in pairs]] - own).flatten()
                for space, own, theirs, pairs in parts
            ]
        )
        return bool(offset @ self.precision @ offset <= _SAME * self.layout.size)


def without_faint(landscape: Landscape, society: Society, keep_one: bool = False) -> Society:
    """`society` without its faint individuals, down to the least count, or to 1 if `keep_one`."""
    likelihood, loud = landscape.model.likelihood, society
    if plain := is_plain(likelihood):
        cache = {"total": landscape.evaluate(society)[1]}
    else:
        cache = likelihood.refresh(society, likelihood.prepare(society))
    for name, species in landscape.model.species.items():
        population = society[name]
        if not species.count.fixed:
            removable = population.removable(species.count.minimum)
            if plain:  # the landscape spends no call on a society that the prior rules out
                cells, loss = (
                    removable.flatten().nonzero()[:, 0],
                    society.new_zeros(population.slots),
                )
                if len(cells):
                    loss[removable] = -landscape.evaluate(
                        society.without_each(name, removable, cells)
                    )[1]
                loss += cache["total"][:, None]
            else:
                loss = -likelihood.leave_one_out(society, cache, name, removable).expand_as(
                    removable
                )
            loss = loss.where(removable, math.inf).masked_fill(~population.alive, -math.inf)
            needed = loss.argsort(1, descending=True).argsort(1) < max(
                species.count.minimum, keep_one
            )
            loud = loud.replace(
                name,
                population.like(population.values, population.alive & (needed | (loss > LOUD))),
            )
    return loud


def merged(landscape: Landscape, modes: list[Mode], loud: Society, searched: bool) -> list[Mode]:
    """`modes` and the distinct peaks above `loud`, which add to `seen` if they were `searched`."""
    modes, small = list(modes), landscape.climbable(loud).nonzero()[:, 0]
    for _, peaks in climb(landscape, loud.rows(small)) if len(small) else []:
        masses = peaks.log_mass
        for row in peaks.height.argsort(descending=True).tolist():
            if masses[row] == -math.inf:
                continue
            new = Mode(peaks.layout, peaks.z[row], peaks.precision[row], -math.inf, int(searched))
            if (old := next((mode for mode in modes if mode.holds(new)), None)) is not None:
                old.seen += searched
            else:
                new.log_mass = max(
                    _log_mass(landscape, peaks, row), float(masses[row]) - _LAPLACE_DISCOUNT
                )
                modes.append(new)
    return modes


def with_parts(landscape: Landscape, modes: list[Mode]) -> list[Mode]:
    """`modes`, and the peaks above the heaviest of them without each member.

    Searches favour more individuals than a steep count prior does, and drop only the weakest.
    """
    parts = []
    for mode in sorted(modes, key=lambda mode: -mode.log_mass)[:_REDUCED_MODES]:
        society = mode.layout.society(mode.z[None])
        # A mode that one search reached may be overfitted, and a residual makes climbs cheap.
        most = math.inf if mode.seen == 1 and landscape.has_residual(society) else _FEW_MEMBERS
        for name, space in mode.layout.spaces.items():
            if space.species.count.minimum < int(society[name].count) <= most:
                parts.append(society.without_each(name, society[name].alive))
    return merged(landscape, modes, Society.concatenated(parts), False) if parts else modes


def _log_mass(landscape: Landscape, peaks: Peaks, row: int) -> float:
    """By importance sampling, which is seldom much too high, and too low only where jumps fail."""
    layout = peaks.layout
    if not layout.size:
        return float(peaks.height[row])
    factor, unit = cholesky(peaks.precision[row]), student(peaks.z[row].expand(_DRAWS, -1))
    offsets = torch.linalg.solve_triangular(factor.mT, unit.T, upper=True).T
    turns = zip(layout.spaces.values(), layout.split(offsets), strict=True)
    direct = torch.cat([(space.shortest(x) == x).flatten(1) for space, x in turns], 1).all(1)
    logs = landscape.heights(layout, (peaks.z[row] + offsets)[None])[0].where(direct, -math.inf)
    logs = (
        logs
        - log_student(unit.square().sum(1), unit.new_full((), layout.size))
        - half_log_det(factor)
    )
    orders = sum(math.lgamma(count + 1) for count in layout.counts)
    return float(logs.logsumexp(0)) - math.log(_DRAWS) + orders


def shares(modes: list[Mode]) -> list[float]:
    masses = torch.tensor([mode.log_mass for mode in modes], dtype=torch.float64)
    return masses.softmax(0).nan_to_num(1 / max(1, len(modes))).tolist()


def is_base(mode: Mode, modes: list[Mode], shares: list[float]) -> bool:
    """Whether a mode that matters and was seen once is `mode` with more individuals, all faint."""
    return any(
        other.seen == 1
        and share > NEGLIGIBLE
        and mode.log_mass > other.log_mass + math.log(NEGLIGIBLE)
        and other.extends(mode)
        for other, share in zip(modes, shares, strict=True)
    )


def seen_rarely(modes: list[Mode], shares: list[float], times: int, faint: bool = True) -> float:
    """The weight of the modes that searches reached, but no more than `times` times.

    By the Good-Turing estimate, about as much weight has been missed as was seen only once.
    Without `faint`, modes that only add faint individuals to another are left out.
    """
    weight = 0.0
    for mode, share in zip(modes, shares, strict=True):
        if 0 < mode.seen <= times and share > NEGLIGIBLE:
            others = [other for other in modes if other.seen and other is not mode]
            if mode.seen + sum(other.seen for other in others if mode.is_near(other)) <= times:
                # Births find one more faint source that the searches missed, but not a loud one.
                least = mode.log_mass + math.log(NEGLIGIBLE)
                real = [other for other in modes if other.log_mass > least]
                weight += faint * share**2 if any(map(mode.extends, real)) else share
    return weight
