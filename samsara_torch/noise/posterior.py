"""The parts of the data that a `Covariance` integrates out, given a society and its residual.

A draw of them is one from the prior, plus the conditional mean of what that leaves (Matheron's
rule). Shapes: B societies, S slots, n points, G other places, k columns of the background.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from samsara_torch.model.likelihood import Cache
from samsara_torch.model.society import Population, Society
from samsara_torch.noise import changes
from samsara_torch.noise.covariance import Covariance
from samsara_torch.noise.law import Parameters, prefixed
from samsara_torch.noise.semiseparable import COLOUR, WHITEN, Semiseparable


class Decomposition(NamedTuple):
    """All is in the data's unit."""

    coefficients: Tensor  # [B, k] of the linear background
    background: Tensor  # [B, G] of the processes that count as background, and of the changes
    jumps: Tensor  # [B, S]
    bends: Tensor  # [B, S]
    independent: Tensor  # [B, n] the white noise and the outliers; valid only in the mean


def decomposed(
    law: Covariance, society: Society, cache: Cache, x: Tensor, mean: bool = False
) -> Decomposition:
    """A draw, or the `mean`, given the likelihood's `cache`. `x` is [G], or [B, G] for changes.

    A process is not evaluated at a different x in each row, but interpolated between the data.
    """
    size, parameters, residual = len(law.x), prefixed(cache), cache["residual"]

    def normal(*shape: int) -> Tensor:
        return society.new_zeros(*shape) if mean else society.randn(*shape)

    # The processes of the background, from the prior, at the data and then at x.
    own = [t for t, process in enumerate(law.owners) if law.processes[process].background]
    places = torch.cat([law.x, x]) if x.ndim == 1 else law.x
    blocks, smooth = parameters["blocks"][:, own], society.new_zeros(len(places))
    if own and not mean:
        alone = Semiseparable(places, [law.filter.turns[t] for t in own], [-1] * len(own), 0, 0)
        alone.identity = "the background of", law.filter.identity
        given = dict.fromkeys(("scales", "shocks"), smooth[:, None][:, :0])
        given |= {"blocks": blocks, "diagonal": smooth}
        smooth = alone.apply(COLOUR, normal(1, len(places)), given)[0][:, 0]

    line = _Line(law, society)
    sizes = line.variances.sqrt() * normal(*line.variances.shape[1:])
    left = residual - smooth[:, :size] - line.at(law.x, sizes)
    if not mean:
        left = (
            left - law.apply(COLOUR, normal(1, size), _rest(law, society, parameters, own))[0][:, 0]
        )
    white = law.apply(WHITEN, left[:, None], parameters)[0]
    along = parameters["axes"] @ white.mT
    coefficients = torch.linalg.solve_triangular(parameters["triangle"].mT, along, upper=True)
    pull = law.transposed(white[:, 0], parameters)
    if own:
        smooth = smooth + _convolved(places, blocks, pad(pull, (0, len(places) - size)))
    sizes = sizes + line.variances * line.responses(pull)
    if x.ndim > 1:
        after = torch.searchsorted(law.filter.x, x.contiguous()).clamp(max=size - 1)
        smooth = pad(smooth.gather(1, law.filter.order[after]), (size, 0))
    background, (jumps, bends) = smooth[:, size:] + line.at(x, sizes), sizes[..., 1:].unbind(1)
    found = coefficients[..., 0], background, jumps, bends, parameters["diagonal"] * pull
    return Decomposition(*(part / law.scale for part in found))


def _rest(law: Covariance, society: Society, whole: Parameters, blocks: list[int]) -> Parameters:
    """The noise without some of its `blocks`, and without the jumps and bends."""
    found = law.unfactored(society, whole["scales"])
    found["blocks"], found["shocks"] = found["blocks"].clone(), 0 * found["shocks"]
    found["blocks"][:, blocks, :2] = 0
    return law.with_root(found)


class _Line:
    """The broken line of the changes. Its `variances` [B, 2, 1 + S] are of the jumps and the bends,
    after one place that stands for the first slope."""

    def __init__(self, law: Covariance, society: Society) -> None:
        self.law, self.position = law, society.new_zeros(1) + law.filter.x[0]
        self.variances = society.new_zeros(2, 1)
        if law.changes:
            population = society[law.changes.name]
            level, slope, _ = changes.effects(population)
            acting = torch.stack([pad(level, (1, 0)), pad(slope, (1, 0))], 1)
            jump, bend, first = law.coefficients(society.globals, society.new_zeros())[:, -3:].T
            self.variances = acting * torch.stack([jump, bend], 1)[..., None]
            self.variances[:, 1, 0] = first
            self.position = torch.cat([self.position, population.values[..., 0]], 1)

    def at(self, x: Tensor, sizes: Tensor) -> Tensor:
        """Its values [B, G], given the `sizes` [B, 2, 1 + S] of the jumps and the bends."""
        found = sizes[:, 1, :1] * (x - self.position[:, :1])
        for slot in range(1, self.position.shape[1]):
            since = x - self.position[:, slot, None]
            found = found + (since >= 0) * (
                sizes[:, 0, slot, None] + sizes[:, 1, slot, None] * since
            )
        return found

    def responses(self, series: Tensor) -> Tensor:
        """The products [B, 2, 1 + S] of `series` [B, n] with each step and each ramp."""
        x, series = self.law.filter.x, series[:, self.law.filter.order]
        point = torch.searchsorted(x, self.position.contiguous())
        total, moment = (
            pad(part.flip(1).cumsum(1).flip(1), (0, 1)).gather(1, point)
            for part in (series, series * (x - x[0]))
        )
        return torch.stack([total, moment - (self.position - x[0]) * total], 1)


def _convolved(x: Tensor, blocks: Tensor, series: Tensor) -> Tensor:
    """The covariance of `blocks` [B, T, 4] at `x` [n], times `series` [B, n], by a scan."""
    a, b, decay, rate = blocks[..., None].unbind(2)
    rate, found = rate.clamp(min=1e-150), -a.sum(1) * series  # both scans count a point itself
    ascending = x.argsort()
    for order in ascending, ascending.flip(0):
        gaps = pad(x[order].diff().abs(), (1, 0))
        # The sine's part is divided by the rate afterwards, and loses no digits if that is small.
        factor = torch.polar((-decay * gaps).exp(), rate * gaps)
        state, reach = series[:, None, order].expand_as(factor).to(factor.dtype), 1
        while reach < len(x):
            state = state + factor * pad(state[..., :-reach], (reach, 0))
            factor, reach = factor * pad(factor[..., :-reach], (reach, 0)), 2 * reach
        found = found.index_add(1, order, (a * state.real + b * state.imag / rate).sum(1))
    return found


def change_columns(population: Population, parts: Decomposition) -> dict[str, Tensor]:
    """Draws [B, S] of what each change does, from `parts` at their positions."""
    position = population["position"]
    just_before = position.nextafter(position - 1 - position.abs())
    ratio = changes.spread(population, position) / changes.spread(population, just_before)
    jump, bend = parts.jumps + 0.0, parts.bends + 0.0  # so that none is printed as -0
    return {"level": parts.background, "jump": jump, "bend": bend, "spread": ratio}
