"""All change points at once, by the recursion of Fearnhead (2006).

With a known noise, normal levels and a Poisson count, the first change after any place has odds in
closed form. Warm-up tabulates them, and the true posterior accepts what they propose. A cut c lies
between the data c - 1 and c, in order of position. Shapes: C chains, n data, K changes at most.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from samsara_torch.families.partitions.cell_sweep import CellSweep
from samsara_torch.families.partitions.geometry import Cells, Line
from samsara_torch.families.partitions.layers import Layers
from samsara_torch.families.partitions.likelihood import FieldLikelihood
from samsara_torch.model.model import Model
from samsara_torch.model.skipping import idle
from samsara_torch.model.society import select
from samsara_torch.model.species import Species
from samsara_torch.model.state import State
from samsara_torch.proposals.base import Mutation, Proposal, WarmupSamples, categorical, log_normal

_MOST_DATA = 20_000
"""The table costs the square of their number."""
_MOST_CHANGES = 250
"""In a proposal. Each costs a pass over the data."""
_STALE = 0.02
"""The relative change in the noise's precision or in the rate of changes that needs a new table."""


def why_unsupported(model: Model, species: Species) -> str | None:
    """Why the changes of `species` cannot be drawn at once, if there is a reason."""
    likelihood = model.likelihood
    if not (isinstance(species, Layers) and isinstance(likelihood, FieldLikelihood)):
        return "it needs Layers with a FieldLikelihood"
    if species.linear or len(species.fields) > 1 or not likelihood.direct or likelihood.law:
        return (
            "it needs one piecewise constant field, independent noise and no operator; use "
            "mutation=cell_sweep"
        )
    return f"it takes at most {_MOST_DATA} points" if len(likelihood.points) > _MOST_DATA else None


def _evidence(precision: Tensor, pull: Tensor) -> Tensor:
    """The log evidence of a layer, from its data's sums in units of the level's prior."""
    return (pull.square() / (1 + precision) - precision.log1p()) / 2


def _recursion(precision: Tensor, pull: Tensor, log_odds: Tensor) -> tuple[Tensor, float]:
    """The log odds [n + 1] of each cut and of all that may follow it, and the mean count.

    The first two [n + 1] are running sums over the data, and the last is the cuts' own odds.
    """
    ahead, counts = log_odds.clone(), torch.zeros_like(log_odds)
    for i in reversed(range(len(ahead) - 1)):
        later = slice(i + 1, None)
        logs = _evidence(precision[later] - precision[i], pull[later] - pull[i]) + ahead[later]
        ahead[i] += logs.logsumexp(0)
        counts[i] = 1 + logs.softmax(0) @ counts[later]
    return ahead, float(counts[0].nan_to_num(1)) - 1


class LayerDraw(Mutation):
    """Redraw all the change points and levels of `Layers`, whatever they were.

    A short layer needs two changes at once, which single births seldom find.

    Args:
        rate: How often it is tried, relative to the other moves.
    """

    species: Layers
    seldom_accepted, useful, supplants = True, 0.4, (CellSweep,)

    def setup(self) -> None:
        reason = why_unsupported(self.model, self.species)
        self.require(reason is None, reason or "")
        assert isinstance(self.model.likelihood, FieldLikelihood)
        self.likelihood, prior = self.model.likelihood, self.species.prior
        self.x, self.order = self.likelihood.points[:, 0].sort(stable=True)
        edges = self.x.clamp(*prior.box[0])
        # The cuts 0 and n stand for the two ends, and have no length.
        self.start, self.length = torch.cat([edges[:1], edges]), pad(edges.diff(), (1, 1))
        self.tuned["most"] = 0

    def adapt(self, samples: WarmupSamples | None, state: State) -> None:
        cold = state.society.rows((state.beta == state.beta.max()).nonzero()[:, 0])
        field, counts = self.species.prior.fields[0], cold[self.species.name].count
        weight = self.likelihood.noise.precision(cold)[0].median(0).values * state.beta.max()
        weight = weight.expand(len(self.x))[self.order] * field.width**2
        data = (self.likelihood.noise.values[self.order] - field.centre) / field.width
        sums = [pad(x.cumsum(0), (1, 0)) for x in (weight, weight * data)]
        key, old = [float(sums[0][-1]), self._intensity(int(counts.median()))], self.tuned
        if "key" not in old or any(
            abs(a - b) > _STALE * b for a, b in zip(key, old["key"], strict=True)
        ):
            middle = (self.start + self.length / 2)[None, :, None]
            density = self.species.prior.sites.log_prob(middle, cold.rows(slice(1)))[0]
            log_odds = pad((density + (key[1] * self.length).log())[:-1], (0, 1))
            ahead, mean = _recursion(*(x.cpu().double() for x in (*sums, log_odds)))
            old = {"key": key, "sums": sums, "ahead": ahead.to(weight), "mean": mean}
        most = round(1.25 * max(old["mean"], int(counts.max()))) + 5
        self.tuned = old | {
            "most": min(most, _MOST_CHANGES, self.species.count.maximum or _MOST_CHANGES)
        }

    def _intensity(self, count: int) -> float:
        """The mean of the Poisson prior that is like the real one around this `count`."""
        table = self.species.count.table
        step = float(table[count + 1] - table[count]) if count + 1 < len(table) else math.nan
        return (count + 1) * math.exp(step) if math.isfinite(step) else max(count, 1)

    def room(self) -> dict[str, int]:
        return {self.species.name: self.tuned["most"]}

    def demand(self, share: float) -> float:
        return 1.0  # it already does more where there are more changes

    def propose(self, state: State) -> Proposal:
        society, n, field = state.society, len(self.x), self.species.prior.fields[0]
        population, cells = society[self.species.name], self.species.cells(society)
        most = min(self.tuned["most"], population.slots)
        if not most:
            return Proposal(society, society.new_zeros() - math.inf)
        line = Line.of(cells)
        old = pad(self._cuts(line.place[:, 1 : most + 1]), (0, 1), value=n)
        new, log_paths = self._walk(old, society.rand(most + 1))
        place = self.start[new[:, :-1]] + self.length[new[:, :-1]] * society.rand(most)
        alive, (mean, width) = new[:, :-1] < n, self._levels(new)
        levels = mean + width * society.randn(most + 1)
        before = (
            cells.values[..., 0].gather(1, line.slot[:, : most + 1]) - field.centre
        ) / field.width
        log_ratio = log_paths + self._log_rest(old, before) - self._log_rest(new, levels)
        # States with changes beyond the data, or with too many, are never proposed.
        valid = ((old < n).sum(1) == population.count) & (new[:, -1] == n)
        valid &= ((self._cuts(place) == new[:, :-1]) | ~alive).all(1) & log_ratio.isfinite()

        levels, spare = field.centre + field.width * levels, (0, population.slots + 1 - most)
        alive = pad(alive, spare)
        place, values = (
            select(alive.flatten(), pad(x, spare).flatten(), kept.flatten()).view_as(kept)
            for x, kept in ((place, cells.place), (levels[:, 1:], cells.values))
        )
        values = torch.cat([values[:, :-1], levels[:, :1, None]], 1)
        proposed = self.species.holding(society, Cells(place, values, alive))
        return Proposal(proposed, log_ratio.where(valid, -math.inf))

    def _cuts(self, place: Tensor) -> Tensor:
        return torch.searchsorted(self.x, place.contiguous())

    def _walk(self, old: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
        """New cuts [C, K + 1], which end in n, and the log odds [C] of the `old` ones over them.

        The odds are normalised at each step, so rounding in the table cannot bias the move.
        """
        (precision, pull), n, size = self.tuned["sums"], len(self.x), len(old)
        new, logs = torch.full_like(old, n), uniform.new_zeros(2 * size)
        every, at = torch.arange(n + 1, device=old.device), old.new_zeros(2 * size, 1)
        for k in range(old.shape[1]):
            odds = _evidence(precision - precision[at], pull - pull[at]) + self.tuned["ahead"]
            odds = odds.masked_fill(every <= at.clamp(max=n - 1), -math.inf).log_softmax(1)
            drawn = categorical(odds[size:].exp().cumsum(1), uniform[:, k : k + 1])
            at, new[:, k] = torch.cat([old[:, k : k + 1], drawn]), drawn[:, 0]
            logs = logs + odds.gather(1, at)[:, 0]
            if idle(at < n):
                break
        return new, logs[:size] - logs[size:]

    def _levels(self, cuts: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and width [C, K + 1] of each layer's level, in units of its prior."""
        precision, pull = (x[pad(cuts, (1, 0))].diff(dim=1) for x in self.tuned["sums"])
        return pull / (1 + precision), (1 + precision).rsqrt()

    def _log_rest(self, cuts: Tensor, levels: Tensor) -> Tensor:
        """The log density [C] of the places and `levels` given `cuts`, in any order of slots."""
        alive, (mean, width) = cuts[:, :-1] < len(self.x), self._levels(cuts)
        logs = log_normal(levels - mean, width) - self.species.prior.fields[0].width.log()
        each = (logs[:, 1:] - self.length[cuts[:, :-1]].log()).where(alive, 0)
        return logs[:, 0] + each.sum(1) - (alive.sum(1) + 1).to(logs.dtype).lgamma()
