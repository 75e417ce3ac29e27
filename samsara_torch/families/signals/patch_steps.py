"""The steps that a patch can take, as far as they can be drawn without looking at it.

Each acts on the *shapes* (D coordinates) of a pair: a partner, and the subject that moves, is born
or dies. It maps them linearly and adds an offset. Shapes: T steps, R patches, K slots.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from samsara_torch.families.signals.chart import SignalChart
from samsara_torch.families.signals.patch_pairs import Library
from samsara_torch.model.placement import Placeable
from samsara_torch.model.society import take
from samsara_torch.proposals.base import categorical, log_normal

STEP, STRETCH, JUMP, BIRTH, DEATH, SPLIT, MERGE, PAIR_BIRTH, PAIR_DEATH, PAIR_JUMP = range(10)
"""Two sources can cancel each other. Neither can then die alone, so pairs come and go too."""
Shares = tuple[tuple[float, ...], ...]
_SHARES: Shares = (
    (0.08, 0.01, 0.01, 0.39, 0.39, 0.02, 0.02, 0.04, 0.04, 0),
    (0.12, 0.04, 0.02, 0.26, 0.26, 0.12, 0.12, 0.03, 0.03, 0),
    (0.15, 0.13, 0.02, 0.16, 0.16, 0.08, 0.08, 0.02, 0.02, 0.18),
)
"""Of the kinds, in a patch that usually holds no source, one, or more. Those that undo each other
must have the same."""
IN_BANDS = _SHARES[0], (0.3, 0.04, 0.06, 0.15, 0.15, 0.12, 0.12, 0.03, 0.03, 0), _SHARES[2]
"""The same for a band, whose lone source is surer, and gets more plain steps."""
_CHANGE = (0, 0, 0, 1, -1, 1, -1, 2, -2, 0)
_LEAST = (1, 2, 1, 0, 1, 1, 2, 0, 2, 2)
"""What each kind adds to the count, and how many individuals it needs."""
BOTH, HELD = 0.25, 0.15
"""The share of splits, merges and stretches that move both of the pair. In the other steps the
partner is refitted, but for the second share: a refit fails where the two nearly coincide."""
RADII = (0.03, 1.0)
"""In widths: the halves of a split lie apart by a distance that is log-uniform between these."""
STRETCHES = (0.05, 1.0)
"""The range of the spread of the log of the factor by which a pair is stretched."""
SCATTER, STRAYS = 0.6, 0.2
"""Of a newcomer about the shape that is expected at its place, in widths; and the share of those
that scatter as widely as the prior instead."""


@dataclass
class Nursery:
    """Where the newcomers of R patches go: to one of n intervals, near a shape that suits it."""

    chart: SignalChart
    edges: Tensor  # [R, n + 1]
    shares: Tensor  # [R, n]
    shapes: Tensor  # [R, n, D]

    def __post_init__(self) -> None:
        chart = self.chart
        self.along = chart.shape == (chart.location or 0)
        self.column = list(chart.periods).index(chart.location or 0)
        self.logarithmic = chart.coordinates.logarithmic[chart.shape][self.column]
        self.widths = SCATTER * chart.widths[chart.shape]
        self.centre, self.spread = chart.species.centre[chart.shape], chart.spread[chart.shape]
        self.levels = (self.shares / self.edges.diff()).log().nan_to_num(-math.inf, -math.inf)

    def draw(self, times: int) -> Tensor:
        """Shapes [R, times, D]."""
        uniform = self.edges.new_empty((3, len(self.edges), times)).uniform_()
        at = categorical(self.shares.cumsum(1), uniform[0])
        x = torch.lerp(take(self.edges, at + 1), take(self.edges, at), uniform[1])
        centre = take(self.shapes, at)
        normal, stray = torch.randn_like(centre), uniform[2, ..., None] < STRAYS
        others = (self.centre + self.spread * normal).where(stray, centre + self.widths * normal)
        return torch.where(self.along, x.log().where(self.logarithmic, x)[..., None], others)

    def log_prob(self, shapes: Tensor) -> tuple[Tensor, Tensor]:
        """The density [R, K] of `shapes` [R, K, D], and whether [R, K] they are in the patch."""
        u = shapes[..., self.column]
        found = torch.searchsorted(self.edges, u.exp().where(self.logarithmic, u)) - 1
        at = found.clamp(0, self.shares.shape[1] - 1)
        near, far = (
            log_normal(shapes - centre, widths).masked_fill(self.along, 0).sum(2)
            for centre, widths in ((take(self.shapes, at), self.widths), (self.centre, self.spread))
        )
        logs = torch.logaddexp(near + math.log1p(-STRAYS), far + math.log(STRAYS))
        logs = logs + take(self.levels, at)
        return logs + u * self.logarithmic, found == at


class PatchStep(NamedTuple):
    """One step of each patch; or T, with one more axis in front."""

    kind: Tensor  # [R]
    change: Tensor  # [R] in the count
    least: Tensor  # [R] individuals that it needs
    ranks: Tensor  # [R, 2] of the pair among the slots, which are shuffled with the living first
    matrix: Tensor  # [R, 2, 2]
    offset: Tensor  # [R, 2, D]
    log_ratio: Tensor  # [R] as far as it does not depend on the state
    refit: Tensor  # [R] whether the partner is then refitted


class Planner(Placeable):
    """If the species' count is fixed, it draws only the kinds that keep it."""

    def __init__(self, chart: SignalChart, shares: Shares = ()) -> None:
        self.change, self.least = torch.tensor(_CHANGE), torch.tensor(_LEAST)
        allowed = (self.change == 0) | (not chart.species.count.fixed)
        table = torch.tensor(shares or _SHARES, dtype=torch.float64)
        self.cumulative = (table * allowed).cumsum(1)
        self.widths = chart.widths[chart.shape]

    def plans(
        self,
        steps: int,
        slots: int,
        nursery: Nursery,
        library: Library,
        finest: Tensor,
        usual: Tensor,
    ) -> list[PatchStep]:
        """For patches with a `usual` count [R], and a source placed to `finest` [R] at best."""
        rows, dimension = len(finest), len(self.widths)
        uniform = finest.new_empty((5, steps, rows)).uniform_()
        normal = finest.new_empty((steps, rows, dimension + 1)).normal_()
        shares = self.cumulative[usual.clamp(max=len(_SHARES) - 1)]
        kind = categorical(shares, uniform[0].T.contiguous()).T.contiguous()
        step, stretch, split, merge, paired = (
            kind == k for k in (STEP, STRETCH, SPLIT, MERGE, PAIR_BIRTH)
        )
        drawn, shaped = (kind == JUMP) | (kind == BIRTH) | paired, normal[..., 1:] * self.widths
        # The point of the pair that stays is so far from the partner towards the subject.
        share = (1 - uniform[1] / BOTH).clamp(min=0) * (stretch | split | merge)
        stride = finest * (0.7 / finest).clamp(min=3) ** uniform[2]
        radius = RADII[0] * (RADII[1] / RADII[0]) ** uniform[2]
        apart = shaped * (radius / normal[..., 1:].norm(dim=2))[..., None]
        log_factor = normal[..., 0] * STRETCHES[0] * (STRETCHES[1] / STRETCHES[0]) ** uniform[3]
        pull = (1 - log_factor.exp()) * stretch
        upper, lower = share * (pull + merge), (1 - share) * pull + split
        entries = [(1 - upper) * ~paired, upper, lower, (1 - lower) * ~drawn]
        matrix = torch.stack(entries, 2).unflatten(2, (2, 2))
        newcomers = nursery.draw(steps)
        second = shaped * (stride * step)[..., None] + newcomers.transpose(0, 1) * drawn[..., None]
        second = second + apart * ((1 - share) * split)[..., None]
        first = (second + shaped).where(paired[..., None], apart * (-share * split)[..., None])
        leaps = (kind == PAIR_JUMP)[..., None, None]
        offset = library.draw(steps).where(leaps, torch.stack([first, second], 2))
        log_ratio = dimension * log_factor * stretch - self.log_apart(radius).where(split, 0)
        log_ratio = log_ratio - nursery.log_prob(newcomers)[0].T.where(drawn, 0)
        log_ratio = log_ratio - self.log_paired(shaped).where(paired, 0)
        change = self.change[kind]
        refit = (share == 0) & ~stretch & (kind < PAIR_BIRTH) & (uniform[4] > HELD)
        ranks = torch.stack([(change <= 0) + paired * (slots - 2), (change > 0) * (slots - 1)], 2)
        parts = kind, change, self.least[kind], ranks, matrix * ~leaps, offset, log_ratio, refit
        return [PatchStep(*one) for one in zip(*parts, strict=True)]

    def log_paired(self, offset: Tensor) -> Tensor:
        """The density of the `offset` [..., D] between two that are born together."""
        return log_normal(offset, self.widths).sum(-1)

    def log_apart(self, radius: Tensor) -> Tensor:
        """The density of an offset between the halves of a split that is `radius` widths long."""
        dimension = len(self.widths)
        logs = -dimension * radius.log() - (self.widths.log().sum() + log_sphere(dimension))
        return logs.where(radius.clamp(*RADII) == radius, -math.inf)


def log_sphere(dimension: int) -> float:
    """What normalises the density of a split's offset."""
    half, (low, high) = dimension / 2, RADII
    return math.log(2 * math.log(high / low)) + half * math.log(math.pi) - math.lgamma(half)
