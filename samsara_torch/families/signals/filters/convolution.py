"""A few windowed templates, each convolved with all of the data."""

import torch
from torch import Tensor

from samsara_torch.families.signals.filters.base import MatchedFilter, orthonormal
from samsara_torch.families.signals.model.support import Windows
from samsara_torch.model.model import Model
from samsara_torch.model.species import Species

_SHAPES = 8
"""Shapes drawn from the prior. Location aside, a windowed template has few."""


class Convolution(MatchedFilter):
    """A filter that gives each data point the best shape centred there."""

    def __init__(self, model: Model, species: Species, support: Windows) -> None:
        super().__init__(model, species)
        noise, self.support = self.likelihood.noise, support
        self.points = self.likelihood.x.view(len(self.likelihood.x), -1)
        self.size, self.values = len(self.points), self.chart.draws[:_SHAPES].clone()
        for column, axis in zip(support.columns, support.axes, strict=True):
            self.values[:, column] = axis[len(axis) // 2]
        units = self.chart.subspace.units(self.values)
        basis = noise.numbers(self.term.raw(list(units.unbind(2)), {}))
        *others, last = support.window
        self.kernels = orthonormal(basis).float().reshape(-1, 1, *others, last * support.stride)
        lengths = basis.square().sum(2).mean(1, keepdim=True).sqrt()
        self.lengths, self.scale = lengths, noise.scale[:: support.stride]

    def _best(self, series: Tensor, relative: Tensor, number: int) -> tuple[Tensor, Tensor]:
        support = self.support
        strides = [1] * (len(support.window) - 1) + [support.stride]
        padding = []
        for side, stride in reversed(list(zip(support.window, strides, strict=True))):
            padding += [side // 2 * stride, (side - 1 - side // 2) * stride]
        grid = torch.nn.functional.pad(series.float().view(1, *support.shape[:-1], -1), padding)
        convolve = getattr(torch.nn.functional, f"conv{len(strides)}d")
        match = convolve(grid, self.kernels, stride=strides).view(_SHAPES, -1, self.size)
        gain, shape = self.chart.subspace.gain(match.mT, (self.lengths * self.scale).float()).max(0)
        gain, point = gain.topk(number)
        values = self.values[shape[point]]
        values[:, support.columns] = self.points[point]
        return values, gain.to(series.dtype)
