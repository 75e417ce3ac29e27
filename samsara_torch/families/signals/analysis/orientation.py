"""Parameters that only mix a few fixed series, as a source's orientation mixes its polarisations.

Such a template is z v(orientation) . basis(shape). The complex z holds its amplitude and phase, and
v a complex weight for each of K reference templates. With each reference also a quarter turn on,
the basis has L = 2 K real series. So the best fit at a shape is a projection: the F-statistic of
Jaranowski, Krolak & Schutz (1998). All of this is found by evaluating the template.

Shapes: M parameters of the orientation, whose prior is cut into N cells.
"""

import math

import torch
from torch import Tensor

from samsara_torch.families.signals.analysis.subspace import Subspace, Templates
from samsara_torch.families.signals.model.templates import Term
from samsara_torch.inputs.shapes import broadcast
from samsara_torch.model.chart import Chart
from samsara_torch.model.society import Society, select
from samsara_torch.proposals.base import categorical

_MOST_REFERENCES = 3
"""With more, the basis costs too many calls."""
_SIDES = {1: 256, 2: 64, 3: 16}
"""Cells along each parameter of the orientation, by their number. With more they are too coarse."""
_TRIED = 8
"""Settings of the parameters, among whose templates the rank is measured."""
_NOTHING = 1e-5
"""A relative singular value below this is rounding."""
_SOMETHING = 3e-3
"""One above this is a dimension. A parameter that mixes leaves none between the two, while one of
small effect has a series of ever smaller ones."""
_FAITHFUL = 0.98
"""The least match of a template with what the table of v makes of it."""
_RAREST = 10.0
"""No cell's log prior is taken to be further than this below the highest."""


def turned(x: Tensor) -> Tensor:
    """Pairs of real and imaginary parts [..., 2 n], times i."""
    real, imaginary = x.unflatten(-1, (-1, 2)).unbind(-1)
    return torch.stack([-imaginary, real], -1).flatten(-2)


def _rank(series: Tensor) -> float:
    values = torch.linalg.svdvals(torch.nn.functional.normalize(series, dim=1))
    values = values / values[0]
    unclear = ((values > _NOTHING) & (values < _SOMETHING)).any() or not values.isfinite().all()
    return math.inf if unclear else int((values > _NOTHING).sum())


class OrientedSubspace(Subspace):
    """That of `term`, found at `society`'s one individual in each row.

    If the template has no orientation, `mixing` is empty and the rest is not to be used.
    """

    def __init__(self, chart: Chart, draws: Tensor, term: Term, society: Society) -> None:
        super().__init__(chart, draws)
        self.term, species = term, chart.species
        self.amplitude, self.phase = chart.linear
        self.origin = species.periods[species.names[self.phase]][0]
        self.spin = 0  # 1 or -1 if a quarter turn of the phase multiplies complex data by i or -i
        values = society[species.name].values
        loudest = term(values, society.globals)[:, 0].norm(dim=1).nan_to_num(0).argmax()[None]
        one, shared = values[loudest], society.rows(loudest).globals
        self.mixing = self._mixing(one, values[:_TRIED, 0], shared, chart)
        if self.mixing:
            self.columns = torch.tensor(self.mixing)
            self._tabulate(one, society.rows(loudest), chart)
            if not self._faithful(values, society.globals):
                self.mixing = []

    def _pairs(self, values: Tensor) -> Tensor:
        """`values` [B, K, P] at z = 1 and z = i, [B, 2 K, P]."""
        z = torch.eye(2, dtype=values.dtype, device=values.device)
        return self.scaled(values[:, :, None], z).flatten(1, 2)

    def scaled(self, values: Tensor, z: Tensor) -> Tensor:
        """`values` [..., P] with the amplitude and phase of `z` [..., 2]."""
        values = values.expand(*broadcast(values.shape[:-1], z.shape[:-1]), -1).clone()
        values[..., self.amplitude] = self.chart.gain.inverse(self.unit * z.norm(dim=-1))
        angle = z[..., 1].atan2(z[..., 0]) % (2 * math.pi)
        values[..., self.phase] = self.origin + self.radian * angle
        return values

    def z(self, values: Tensor) -> Tensor:
        """That [..., 2] of `values` [..., P]."""
        angle = (values[..., self.phase] - self.origin) / self.radian
        size = self.chart.gain.forward(values[..., self.amplitude]) / self.unit
        return size[..., None] * torch.stack([angle.cos(), angle.sin()], -1)

    def _mixing(
        self, one: Tensor, draws: Tensor, shared: dict[str, Tensor], chart: Chart
    ) -> list[int]:
        def rank(columns: list[int]) -> float:
            values = one.repeat(1, len(draws), 1)
            values[0, :, columns] = draws[:, columns]
            series = self.term(self._pairs(values), shared)[0]
            # A few numbers span no more than their own count, whatever the parameters do.
            enough = series.isfinite().all() and (series != 0).any(0).sum() > len(series)
            return _rank(series) if enough else math.inf

        bounded = [i for i in chart.periods if chart.species.limits[:, i].isfinite().all()]
        alone, found = {column: rank([column]) for column in bounded}, list[int]()
        # One may hardly mix while another stays put, as the polarisation of a face-on source. So
        # the plain cases go first, and the rest are judged together with those.
        for column in sorted(bounded, key=lambda i: alone[i] if alone[i] > 2 else math.inf):
            if len(found) < max(_SIDES) and (found or alone[column] > 2):
                joint = rank([*found, column]) if found else alone[column]
                if joint in range(4, 2 * _MOST_REFERENCES + 1, 2):
                    found, self.size = sorted([*found, column]), int(joint)
        return found if len(found) < len(chart.periods) else []

    def _tabulate(self, one: Tensor, society: Society, chart: Chart) -> None:
        """Choose the references, and find v at the middle of each cell."""
        shared, side = society.globals, _SIDES[len(self.mixing)]
        self.low, high = chart.species.limits[:, self.mixing]
        self.side, self.cell = side, (high - self.low) / side
        self.strides = side ** torch.arange(len(self.mixing)).flip(0)
        index = torch.arange(side ** len(self.mixing))[:, None] // self.strides % side
        self.middles = self.low + (index + 0.5) * self.cell
        values = self.scaled(self.mixed(one, self.middles[None]), one.new_tensor([1, 0]))

        some = values[:, torch.randperm(len(index))[: 8 * _TRIED]]
        left, picks = self.term(self._pairs(some), shared)[0].unflatten(0, (-1, 2)), []
        for _ in range(self.size // 2):  # each as unlike the earlier ones as can be
            picks.append(int(left[:, 0].norm(dim=1).argmax()))
            axes = torch.linalg.qr(left[picks[-1]].T).Q
            left = left - left @ axes @ axes.T
        self.references = some[0, picks][:, self.mixing]
        basis = self._own_basis(one[0], shared)[0]
        for sign in (1, -1) if basis.shape[1] % 2 == 0 else ():
            if (sign * turned(basis[0::2]) - basis[1::2]).norm() < _NOTHING * basis.norm():
                self.spin = sign  # a quarter turn then costs no call
        inverse = torch.linalg.pinv(basis)
        self.v = torch.cat([self.term(x, shared)[0] @ inverse for x in values.split(128, 1)])
        grid = self.v.view(*[side] * len(self.mixing), -1)
        slopes = torch.gradient(grid, dim=list(range(len(self.mixing))))
        self.slopes = torch.stack(slopes, -2).flatten(0, -3)  # [N, M, L], per cell

        pair, gram = torch.stack([self.v, turned(self.v)], 1), basis @ basis.T
        self.pairs = pair.movedim(0, 2).contiguous()  # [2, L, N]
        self.squares = (pair.mT @ pair / 2).flatten(1).T.contiguous()  # [L L, N]
        power = gram.flatten() @ self.squares
        along = (self.slopes @ gram @ pair.mT).square().sum((1, 2)) / power
        across = (self.slopes @ gram * self.slopes).sum((1, 2)) - along
        # The mismatch, which z cannot absorb, of a cell's points with its middle: twice the mean.
        self.blur = (across / power / 6).nan_to_num(0, 0, 0).clamp(min=0)
        prior = chart.species.prior.log_prob(values, society)[0]
        self.log_prior = (prior - prior.max()).nan_to_num(0, neginf=-_RAREST).clamp(min=-_RAREST)

    def _faithful(self, values: Tensor, shared: dict[str, Tensor]) -> bool:
        v, z = self.weights(values), self.z(values)
        made = (z[..., :1] * v + z[..., 1:] * turned(v)) @ self._own_basis(values[:, 0], shared)
        true = self.term(values, shared)
        errors = (made - true).square().sum(2) / true.square().sum(2)
        return bool(errors.nanquantile(0.9) < 2 * (1 - _FAITHFUL))

    def mixed(self, values: Tensor, mixing: Tensor) -> Tensor:
        """`values` [..., P] with the `mixing` parameters [..., M]."""
        batch = broadcast(values.shape[:-1], mixing.shape[:-1])
        return values.expand(*batch, -1).index_copy(-1, self.columns, mixing.expand(*batch, -1))

    def _own_basis(self, values: Tensor, shared: dict[str, Tensor]) -> Tensor:
        every = torch.ones_like(values[:, 0], dtype=torch.bool)
        return self.basis(lambda units, _: self.term(units, shared), values, every)

    def units(self, values: Tensor) -> Tensor:
        units = self._pairs(self.mixed(values[:, None], self.references))
        return units[:, ::2] if self.spin else units

    def basis(self, templates: Templates, values: Tensor, wanted: Tensor) -> Tensor:
        each = super().basis(templates, values, wanted)
        return torch.stack([each, self.spin * turned(each)], 2).flatten(1, 2) if self.spin else each

    def cells(self, values: Tensor) -> Tensor:
        """The cell [...] of each of `values` [..., P]."""
        steps = (values.index_select(-1, self.columns) - self.low) / self.cell
        return (steps.long().clamp(0, self.side - 1) * self.strides).sum(-1)

    def weights(self, values: Tensor) -> Tensor:
        """v [..., L], to first order about the middle of the cell."""
        cells = self.cells(values)
        offsets = (values.index_select(-1, self.columns) - self.middles[cells]) / self.cell
        return self.v[cells] + (offsets[..., None] * self.slopes[cells]).sum(-2)

    def _squared_snr(self, gram: Tensor, match: Tensor) -> Tensor:
        """In each cell [..., N], at the best z. The 1 keeps z within about a `unit`."""
        power = (gram.flatten(-2) @ self.squares).add_(1)
        real, imaginary = match @ self.pairs[0], match @ self.pairs[1]
        return real.square_().addcmul_(imaginary, imaginary).div_(power)

    def log_chances(self, gram: Tensor, match: Tensor) -> Tensor:
        """Of the cells [..., N], from a basis' `gram` [..., L, L] and `match` with a residual.

        A cell's chance is its likelihood, summed over z under a log-uniform amplitude. A peak that
        is narrower than the cells is widened to them.
        """
        squares = self._squared_snr(gram, match)
        top = squares.amax(-1, keepdim=True)
        logs = (squares - top).div_((2 * top * self.blur).add_(2)).sub_(squares.add_(1).log_())
        return logs.add_(self.log_prior).log_softmax(-1)

    def gaussian(self, gram: Tensor, match: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """The mean [..., 2] and precision [...] of z, given the mixing in `values` [..., P]."""
        v = self.weights(values)
        pair = torch.stack([v, turned(v)], -2)
        precision = (pair @ gram * pair).sum((-2, -1)) / 2 + 1
        return (pair * match[..., None, :]).sum(-1) / precision[..., None], precision

    def best(self, gram: Tensor, match: Tensor, values: Tensor) -> Tensor:
        values = self.mixed(values, self.middles[self._squared_snr(gram, match).argmax(-1)])
        return self.scaled(values, self.gaussian(gram, match, values)[0])

    def redraw(
        self, gram: Tensor, match: Tensor, values: Tensor, drawn: Tensor
    ) -> tuple[Tensor, Tensor]:
        logs = self.log_chances(gram, match)
        middle = self.middles[categorical(logs.exp().cumsum(1), torch.rand_like(logs[:, :1]))[:, 0]]
        new = self.mixed(values, middle + (torch.rand_like(middle) - 0.5) * self.cell)
        mean, precision = self.gaussian(gram, match, select(drawn, new, values))
        new = self.scaled(new, mean + torch.randn_like(mean) * precision.rsqrt()[:, None])
        values = select(drawn, new, values)
        cell = logs.gather(1, self.cells(values)[:, None])[:, 0] - self.cell.log().sum()
        squares = precision * (self.z(values) - mean).square().sum(1)
        normal = (precision / (2 * math.pi)).log() - squares / 2
        return values, cell + normal - self.log_jacobian(values)
