"""What every matched filter provides. Shapes: R rows, n candidates, P parameters, m numbers."""

import torch
from torch import Tensor

from samsara_torch.families.signals.analysis.chart import chart_of
from samsara_torch.families.signals.model.frames import Frame
from samsara_torch.families.signals.model.likelihood import likelihood_of
from samsara_torch.model.arithmetic import cholesky, solve_lower
from samsara_torch.model.model import Model
from samsara_torch.model.society import GLOBALS, Society
from samsara_torch.model.species import Species
from samsara_torch.native import threads

_PROBES = 4
"""Templates that show how much louder or quieter a chain's noise is than the filter assumes."""
_COLOURED_PROBES = 96
"""Correlated noise is louder for some shapes than for others. These tell by how much."""
_PROBED_NUMBERS = 2**21
"""Caps the numbers in those, on long data."""
_QUIETEST = 1e-4
"""A floor under a probe's relative norm, for one that a background takes up whole."""
_RIDGE = 1e-10
"""Added to a Gram matrix, relative to its diagonal, since a basis is degenerate at some shapes."""


class MatchedFilter:
    """Compares a residual with `size` templates, which cover a share `coverage` of the prior.

    A filter is the same for every seed, so a resumed run can make it again.
    """

    size: int
    coverage = 1.0

    def __init__(self, model: Model, species: Species) -> None:
        self.model, self.likelihood = model, likelihood_of(model)
        self.chart, self.term = chart_of(model, species), self.likelihood.signal_term(species.name)
        self.coloured = self.likelihood.law is not None and self.likelihood.law.correlated
        most = min(_COLOURED_PROBES, _PROBED_NUMBERS // self.term.width) * self.coloured
        self.probes = self.term(
            self.chart.draws[None, : max(_PROBES, most)], typical(model).globals
        )
        self.nearest: Tensor | None = None
        self.norms = self.probes.square().sum(2)  # under the noise that the filter assumes

    def basis(self, values: Tensor, shared: dict[str, Tensor]) -> Tensor:
        """The linear subspace's basis [n, L, m] at `values` [n, P], given globals `shared`."""
        every = torch.ones_like(values[:, 0], dtype=torch.bool)
        return self.chart.subspace.basis(
            lambda units, wanted: self.term.living(units, shared, wanted)[0], values, every
        )

    def match_probes(self, values: Tensor) -> None:
        """Under correlated noise, prepare to carry the probes' norms over to `values` [n, P].

        Their logs are fitted by a parabola in each coordinate, and the nearest probe along the long
        ones gives the rest.
        """
        if not self.coloured:
            return
        chart, species = self.chart, self.chart.species
        own, probes = (
            ((species.coordinates.forward(x) - species.centre) / species.spread)[:, chart.shape]
            for x in (values, chart.draws[: self.probes.shape[1]])
        )
        long = (chart.lengths > 1) | (chart.lengths.max() == 1)
        parts = own[:, long].split(2**16)
        self.nearest = torch.cat([torch.cdist(x, probes[:, long]).argmin(1) for x in parts])
        own = own.nan_to_num(0).clamp(probes.amin(0), probes.amax(0))
        own, probes = (torch.cat([x, x.square()], 1).float() for x in (own, probes))
        self.regression = torch.linalg.pinv(probes - probes.mean(0)).T  # [Q, 2 D]
        self.offsets = (own - probes[self.nearest]).T  # [2 D, n]

    def best(self, frame: Frame, number: int) -> tuple[Tensor, Tensor]:
        """Each row's best templates, best first: individuals [R, n, P] and their gains [R, n].

        Only their shapes are set. A gain is the log-likelihood ratio at the best linear
        parameters, to within the filter's approximations.
        """
        probes = frame.whitening.of_noise(self.probes.expand(len(frame.chain), -1, -1))
        levels = probes.square().sum(2) / self.norms
        level = levels.nanmean(1, keepdim=True).nan_to_num(1)
        series = frame.whitening.transposed(frame.residual) / level
        relative = (levels / level).nan_to_num(1).sqrt().float()
        values, gain = self._best_of_each(series, relative, min(number, self.size))
        return values.nan_to_num(-torch.inf).clamp(*self.chart.species.limits), gain * level

    def norms_of(self, relative: Tensor) -> Tensor | float:
        """The factors [..., n] on the templates' norms, given the `relative` ones of the probes."""
        if self.nearest is None:
            return 1.0
        logs = relative.clamp(min=_QUIETEST).log()
        return (logs[..., self.nearest] + logs @ self.regression @ self.offsets).exp()

    def _best_of_each(self, series: Tensor, relative: Tensor, number: int) -> tuple[Tensor, Tensor]:
        rows = list(zip(series, relative, strict=True))
        found = threads.each(lambda row: self._best(*row, number), rows, self.term.formula.fusable)
        return torch.stack([x for x, _ in found]), torch.stack([gain for _, gain in found])

    def _best(self, series: Tensor, relative: Tensor, number: int) -> tuple[Tensor, Tensor]:
        """Individuals [n, P] and gains [n] for one `series` [m], times the inverse covariance."""
        raise NotImplementedError


def typical(model: Model) -> Society:
    """One society without individuals, with its globals in the middle of their prior."""
    society = model.draw(1, {name: int(name == GLOBALS) for name in model.species}, seed=0)
    if GLOBALS not in model.species:
        return society
    middle = model.species[GLOBALS].example[None, None]
    return society.replace(GLOBALS, society[GLOBALS].like(middle, society[GLOBALS].alive))


def orthonormal(basis: Tensor, white: Tensor | None = None) -> Tensor:
    """Each `basis` [n, L, m] orthonormalised, in the metric of its whitened form `white`."""
    white = basis if white is None else white
    gram = white @ white.mT
    diagonal = gram.diagonal(dim1=1, dim2=2)
    ridge = (_RIDGE * diagonal.amax(1, keepdim=True)).clamp(min=1e-300).expand_as(diagonal)
    return solve_lower(cholesky(gram + ridge.diag_embed()), basis).nan_to_num_(0, 0, 0)
