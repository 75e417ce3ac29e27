"""The peaks in each source's shape that warm-up has found, and jumps among those of one source.

A peak is a Gaussian in the chart's shape coordinates. Peaks are rivals if their templates are
alike, as those of a line and its sidebands are. Shapes: G peaks, n points, Q shape parameters.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from samsara_torch.families.signals import geometry, peaks, span_haze
from samsara_torch.families.signals.chart import chart_of
from samsara_torch.families.signals.scan import scan_of
from samsara_torch.families.signals.span_fit import Fits, Residual
from samsara_torch.model.arithmetic import cholesky
from samsara_torch.model.coordinates import Coordinates
from samsara_torch.model.deadline import overdue
from samsara_torch.model.model import Model
from samsara_torch.model.placement import Placeable
from samsara_torch.model.society import Society, select
from samsara_torch.model.species import Species
from samsara_torch.model.state import State
from samsara_torch.proposals import density
from samsara_torch.proposals.base import categorical

_MOST, _LIGHTEST = 512, 5e-4
"""Peaks that are kept, and the least share of the societies that should hold one."""
_LOUD, _STRAY, _SAME = 10.0, 4.0, 1.0
"""An individual worth so many nats gets peaks of its own, if its mean squared distance in widths
from every peak is more than the second. Two peaks within the third are one."""
_SURVEYS, _RIVALS = 16, 12
"""Individuals that are surveyed in a round, beyond a whole society; and peaks fitted for each."""
_SEEDS, _SCANNED, _EXPECTED = 24, 64, 0.3
"""In a round: stray samples that become peaks, peaks of a residual that are fitted, and the
mass that these have between them until chains have weighed them."""
_BROAD, _TAILS, _SURE = 2.2, 0.3, 0.25
"""A faint source has broad shoulders: a copy of its peak that is so much wider gets this share of
its births. A source that is nearly always there keeps the last share of them."""
_RESIDUALS, _LOT = 8, 64
"""Cold chains whose residuals make up the haze, and draws that measure the prior's width."""
_HAZY, _ANYWHERE = 0.55, 0.15
"""The shares of the births that go to the haze, and to a Gaussian as wide as the prior."""
_POINTS, _ITERATIONS, _INERTIA = 6000, 3, 8
"""Of EM; and a peak's present form counts as so many points per parameter."""
_ALIKE = 0.4
"""The match above which two templates are rivals."""
_WIDER, _FLATTER = 1.15, 0.7
"""Peaks are proposed from so much wider than they are, and by this power of their masses."""
_BLURRED, _LEAST_EFFORT = 3.0, 0.15
"""A source so loud that a cell's blur costs it more nats is seldom redrawn with success, and is
left more to Fisher steps. It keeps at least this share of its jumps."""
_LOPSIDED = 15
"""A jump whose way back is this many nats likelier, or less likely, is not worth its templates."""


class ShapePeaks(NamedTuple):
    mass: Tensor  # [G]
    mean: Tensor  # [G, Q]
    covariance: Tensor  # [G, Q, Q]
    values: Tensor  # [G, P] an individual at each

    def rows(self, index: Tensor) -> "ShapePeaks":
        return ShapePeaks(*(x[index] for x in self))

    def stored(self) -> list[Tensor]:
        return [x.contiguous() for x in self]  # as a checkpoint gives them back


def _sound(found: ShapePeaks) -> Tensor:
    return cholesky(found.covariance).isfinite().flatten(1).all(1)


class Shapes(Placeable):
    def __init__(self, model: Model, species: Species) -> None:
        self.model, self.species, self.chart = model, species, chart_of(model, species)
        assert self.chart.span is not None
        self.span, columns = self.chart.span, list(self.chart.periods)
        self.coordinates = Coordinates(
            [species.prior.bounds[i] for i in columns], [self.chart.periods[i] > 0 for i in columns]
        )

    def _of(self, values: Tensor) -> Tensor:
        return self.chart.forward(values).index_select(-1, self.chart.shape)

    def placed(self, values: Tensor, shape: Tensor) -> Tensor:
        """`values` [n, P] with the coordinates `shape` [n, Q]."""
        return self.chart.inverse(self.chart.forward(values).index_copy(1, self.chart.shape, shape))

    def _log_stretch(self, values: Tensor) -> Tensor:
        return self.chart.log_stretch(values).index_select(1, self.chart.shape).sum(1)

    def none(self) -> ShapePeaks:
        values = self.species.example[None][:0]
        return ShapePeaks(values[:, 0], self._of(values), self._of(values).diag_embed(), values)

    def _nearest(self, known: ShapePeaks, values: Tensor) -> Tensor:
        """The mean squared distance [n] of `values` [n, P] from a peak, in its widths."""
        if not len(known.mass):
            return torch.full_like(values[:, 0], math.inf)
        offsets = density.offsets_of(self._of(values), known.mean, self.coordinates)
        unit = torch.linalg.solve_triangular(cholesky(known.covariance), offsets.mT, upper=False)
        return unit.square().mean(1).nan_to_num(math.inf).amin(0)

    def surveyed(self, known: ShapePeaks, state: State, loudest: float) -> ShapePeaks:
        """With peaks for the cold chains' individuals that have none, up to `loudest` nats."""
        name = self.species.name
        population, cold = state.society[name], state.beta == state.beta.max()
        power = state.cache[f"mean/{name}"].square().sum(2) * state.beta[:, None]
        loud = (cold[:, None] & (power > 2 * _LOUD) & (power < 2 * loudest)).nonzero()
        loud = loud[power[loud[:, 0], loud[:, 1]].argsort(descending=True, stable=True)]
        values, waiting = population.values[loud[:, 0], loud[:, 1]], loud[:, 0] >= 0
        for _ in range(_SURVEYS + int(population.count.max())):
            waiting &= self._nearest(known, values) > _STRAY
            if not waiting.any() or overdue():
                break
            index = int(waiting.nonzero()[0])
            (row, slot), own, waiting[index] = loud[index].tolist(), values[index], False
            society = state.society.rows(slice(row, row + 1))
            cache = {key: x[row, None] for key, x in state.cache.items()}
            one = State(society, cache, state.log_prior[row, None], state.beta[row, None])
            residual = Residual(self.chart, one, [slot])
            rivals = peaks.scanned(scan_of(self.model, self.species), residual, _RIVALS, own)[0]
            fits = residual.fitted(torch.cat([own[None], rivals]))
            known = self._joined(known, fits, (fits.log_mass - fits.log_mass.max()).exp())
        return known

    def scanned(self, known: ShapePeaks, state: State) -> ShapePeaks:
        """With the peaks in the residual of one cold chain."""
        row = (state.beta + 1e-9 * torch.rand_like(state.beta)).argmax()[None]
        residual = Residual(self.chart, state.rows(row), [])
        fits = residual.fitted(
            peaks.scanned(scan_of(self.model, self.species), residual, _SCANNED)[0]
        )
        return self._joined(known, fits, _EXPECTED * fits.log_mass.softmax(0) + 2 * _LIGHTEST)

    def _seeded(self, known: ShapePeaks, values: Tensor, mass: float, state: State) -> ShapePeaks:
        """With peaks at some of `values` [n, P] that lie on a shoulder, a bent ridge or alone."""
        residual = Residual(self.chart, state.rows(slice(1)), [])
        strays = values[self._nearest(known, values) > _STRAY]
        for own in strays[:_SEEDS, None]:
            if self._nearest(known, own) > _STRAY:
                fits = residual.as_if(own).fitted(own, 0)
                known = self._joined(known, fits, torch.full_like(fits.gain, mass + _LIGHTEST))
        return known

    def _gaussians(self, fits: Fits, mass: Tensor) -> ShapePeaks:
        spread = self.chart.spread[self.chart.shape]
        covariance = torch.linalg.inv_ex(fits.metric).inverse * spread * spread[:, None]
        return ShapePeaks(mass, self._of(fits.values), covariance, fits.values)

    def _joined(self, known: ShapePeaks, fits: Fits, mass: Tensor) -> ShapePeaks:
        new = self._gaussians(fits, mass)
        sound = (mass > _LIGHTEST) & _sound(new)
        for i in mass.argsort(descending=True)[:, None]:
            if sound[i] and self._nearest(known, fits.values[i]) > _SAME:
                known = ShapePeaks(*map(torch.cat, zip(known, new.rows(i), strict=True)))
        return known

    def refitted(
        self, known: ShapePeaks, values: Tensor, societies: int, state: State
    ) -> ShapePeaks:
        """Fitted to the individuals `values` [n, P] of so many `societies`, less the long empty."""
        if not len(values):
            return known
        some = values[torch.randperm(len(values), device=values.device)[:_POINTS]]
        each = len(values) / len(some) / societies
        known = self._seeded(known, some, each, state)
        if not len(known.mass):
            return known
        points, inertia = self._of(some), _INERTIA * known.mean.shape[1]
        # Individuals that come and go all over the prior must not widen a peak.
        level = -(4 * self.chart.spread[self.chart.shape]).log().sum().expand(1, len(points))
        offsets = density.offsets_of(points, known.mean, self.coordinates)
        mass, mean, covariance = known[:3]
        for _ in range(_ITERATIONS):
            table = density.gaussians(mass + _LIGHTEST, mean, covariance)
            logs = density.components(table, offsets - (mean - known.mean)[:, None])
            logs = logs.nan_to_num(-math.inf) + mass.sum().log()
            belongs = torch.cat([logs, level]).softmax(0)[:-1]
            count, weighted = belongs.sum(1), belongs[..., None] * offsets
            moments = [count, weighted.sum(1), weighted.mT @ offsets]
            mean, covariance = density.pulled(known.mean, known.covariance, moments, inertia)
            mass = each * count
        mass, mean = mass.maximum(known.mass / 2), self.coordinates.wrap(mean)
        new = ShapePeaks(mass, mean, covariance, known.values)
        return new.rows(mass.topk(min(_MOST, int((mass > _LIGHTEST).sum()))).indices)

    def _rivals(self, known: ShapePeaks, state: State) -> tuple[Tensor, Tensor]:
        """Which peaks [G, G] are rivals, each its own too; and their squared SNRs [G]."""
        each = self.span.term(known.values[None], state.society.rows(slice(1)).globals)[0]
        unit = torch.nn.functional.normalize(each, dim=1)
        alike = (unit @ unit.T).triu(1) > _ALIKE
        power = (each.square() * geometry.precision(state.cache)[0]).sum(1) * state.beta.max()
        return alike | alike.T | torch.ones_like(alike[0]).diag_embed(), power

    def births(
        self, known: ShapePeaks, state: State, haze: span_haze.Haze | None
    ) -> dict[str, Any]:
        """The density of newcomers' shapes, which favours sources that come and go.

        An earlier `haze` stays if there is no time for a new one.
        """
        absent = 1 - (self._rivals(known, state)[0] * known.mass).sum(1)
        weight = known.mass ** ((1 + _FLATTER) / 2) * absent.clamp(min=_SURE)
        weight = (1 - _HAZY - _ANYWHERE) * weight / weight.sum()
        prior = self._of(self.model.individuals(self.species.name, _LOT))
        parts = [
            ((1 - _TAILS) * weight, known.mean, _WIDER**2 * known.covariance),
            (_TAILS * weight, known.mean, _BROAD**2 * known.covariance),
            (prior.new_full((1,), _ANYWHERE), prior.mean(0)[None], prior.var(0).diag_embed()[None]),
        ]
        table: dict[str, Any] = density.gaussians(*map(torch.cat, zip(*parts, strict=True)))
        cold = (state.beta == state.beta.max()).nonzero()[:_RESIDUALS]
        residuals = [Residual(self.chart, state.rows(row), []) for row in cold]
        if not overdue():
            haze = span_haze.measured(scan_of(self.model, self.species), residuals)
        return table | {"haze": haze} if haze else table

    def newcomers(self, table: dict[str, Any], society: Society) -> Tensor:
        """Individuals [C, P] whose shapes are from a table of `births`."""
        uniform, normal = society.rand(), society.randn(table["mean"].shape[1])
        shape = density.draw(table, uniform, normal, self.coordinates)
        if "haze" in table:
            hazy = span_haze.draw(table["haze"], uniform, normal, self.coordinates)
            shape = select(society.rand() < _HAZY, hazy, shape)
        return self.placed(self.species.example.expand(society.size, -1), shape)

    def log_density(self, table: dict[str, Any], values: Tensor) -> Tensor:
        """That [n] of `newcomers` in the shape parameters of `values` [n, P]."""
        u = self._of(values)
        logs = density.log_density_at(table, u, self.coordinates)
        if "haze" in table:
            hazy = span_haze.log_density(table["haze"], u, self.coordinates)
            logs = (logs + math.log1p(-_HAZY)).logaddexp(hazy + math.log(_HAZY))
        return logs - self._log_stretch(values)

    def routes(self, known: ShapePeaks, state: State) -> density.Density:
        """The peaks' density, with the cumulative `routes` [G, G] from each to its rivals."""
        weight, (rivals, power) = known.mass**_FLATTER, self._rivals(known, state)
        routes, blur = (rivals * weight).cumsum(1), self.span.blur[self.span.cells(known.values)]
        effort = (_BLURRED / (power * blur)).clamp(_LEAST_EFFORT, 1)
        found = density.gaussians(weight, known.mean, _WIDER**2 * known.covariance)
        return {**found, "routes": routes, "log_reach": routes[:, -1].log(), "effort": effort}

    def jump(self, table: density.Density, theta: Tensor) -> tuple[Tensor, Tensor]:
        """`theta` [n, P] with other shapes, and log ratios [n], which are -inf where hopeless.

        It picks a peak by its share of the density Z at the old shape, then one of that peak's
        rivals by its share of their weight W. So the ratio is that of W Z before to W Z after.
        """

        def logs_at(points: Tensor) -> Tensor:
            offsets = density.offsets_of(points, table["mean"], self.coordinates)
            return density.components(table, offsets).T

        old, uniform = self._of(theta), torch.rand_like(theta[:, :3])
        here = logs_at(old)
        start = categorical(here.softmax(1).nan_to_num(1).cumsum(1), uniform[:, :1].contiguous())[
            :, 0
        ]
        end = categorical(table["routes"][start], uniform[:, 1:2].contiguous())[:, 0]
        step = (table["factor"][end] * torch.randn_like(old)[:, None]).sum(2)
        shape = table["mean"][end] + self.coordinates.direct(step)
        new = self.placed(theta, shape)
        log_ratio = here.logsumexp(1) - logs_at(shape).logsumexp(1)
        log_ratio = log_ratio + table["log_reach"][start] - table["log_reach"][end]
        stretch = self._log_stretch(new) - self._log_stretch(theta)
        tried = uniform[:, 2] < table["effort"][start].minimum(table["effort"][end])
        return new, (log_ratio + stretch).where(tried & (log_ratio.abs() < _LOPSIDED), -math.inf)
