"""Whole sweeps of a mixture in one column, its count and its hyperparameter included.

Shapes: C chains, S slots, n points. A component is its weight, its mean and its variance.
"""

import math
from pathlib import Path

import torch
from torch import Tensor

from samsara_torch.families.mixtures import hierarchy
from samsara_torch.families.mixtures.gibbs import BlockedGibbs
from samsara_torch.families.mixtures.likelihood import GaussianMixture
from samsara_torch.families.mixtures.species import MixtureSpecies
from samsara_torch.model.arithmetic import exp_, sum_of_logs
from samsara_torch.model.skipping import can_skip, compiled, idle
from samsara_torch.model.society import GLOBALS, Population, Society, put, select, take
from samsara_torch.model.state import State
from samsara_torch.native.routines import Routine, routine, text
from samsara_torch.proposals.accept import metropolis
from samsara_torch.proposals.base import Kernel, Outcome, WarmupSamples, categorical

_BEYOND = 4
"""The move reaches counts this much larger than any that warm-up has seen."""
_IN_TORCH = 2
"""Sweeps in an event, by default, in torch."""
_MOST_IN_C = 16
"""The most sweeps in an event, by default, in C."""
_POINTS_PER_EVENT = 120_000
"""Points times chains that an event sweeps in C, to outweigh its fixed cost. Warm-up uses half."""
_OVERHEAD = 100
"""The fixed cost of one chain's sweep, in points."""


class Telescope(Kernel):
    """Splits, merges, births and deaths, and then a Gibbs sweep in which the count is drawn too.

    The splits are Richardson & Green's (1997), with the points' components summed over. Newcomers
    come from the prior, but with a weight as small as the data leave room for. The points are then
    allocated, and the count is drawn given the components that hold any, as in `Recount`.
    It suits a `NormalInverseWishart` prior; or a normal one on the mean and an inverse gamma one on
    the variance, whose rate may be a global with a gamma prior.

    Args:
        sweeps: How many one event makes. By default two in torch; in C, as many as outweigh the
            fixed costs of an event.
        splits: The splits or merges that are proposed in each, and as many births or deaths.
        rate: How often it is tried, relative to the other moves.
    """

    moves_weights = follows_beta = True
    compilable = False  # its loops would unroll
    supplants = (BlockedGibbs,)
    species: MixtureSpecies

    def __init__(self, sweeps: int | None = None, splits: int = 2, rate: float = 1.0) -> None:
        super().__init__(rate)
        self.sweeps, self.splits = sweeps, splits

    def setup(self) -> None:
        self.require_whole("sweeps", 1 if self.sweeps is None else self.sweeps)
        self.require_whole("splits", self.splits)
        prior, likelihood = hierarchy.hierarchy_of(self.model, self.species), self.model.likelihood
        self.require(prior is not None, hierarchy.NEEDS)
        assert prior is not None and isinstance(likelihood, GaussianMixture)
        self.prior, self.alpha = prior, float(self.species.alpha[0])
        self.points, self.origin = likelihood.data["points"][:, 0], float(likelihood.centre)
        self.powers = likelihood.centred.T ** torch.arange(3)  # [n, 3]
        self.blur = float(likelihood.blur)
        self.powers[:, 2] += self.blur
        self.signs = self.points.new_tensor([-1, 1, 1])
        self.level = math.log(prior.kappa / (2 * math.pi)) / 2 - math.lgamma(prior.shape)
        self.smallness = math.sqrt(len(self.points))  # a newcomer's weight is Beta(1, this + k)
        self.tuned["most"] = 0

    def demand(self, share: float) -> float:
        # In torch, the moves that a conjugate prior allows are faster.
        return float(self.tuned.get("in_c", False) or not self.prior.tied)

    def _routine(self, state: State) -> Routine | None:
        return compiled(state.beta, self, lambda: routine(text(Path(__file__).with_suffix(".c"))))

    def adapt(self, samples: WarmupSamples | None, state: State) -> None:
        self.tuned["in_c"] = self._routine(state) is not None
        counts = state.society[self.species.name].count if samples is None else samples.count
        allowed = self.species.count.maximum or len(self.species.count_table) - 2
        self.tuned["most"] = min(int(counts.max()) + _BEYOND, allowed)

    def room(self) -> dict[str, int]:
        return {self.species.name: self.tuned["most"]}

    def step(self, state: State, active: Tensor, tuning: Tensor | None = None) -> Outcome:
        if idle(active):
            return Outcome(state, active, active)
        society, beta, name = state.society, state.beta, self.species.name
        old, rate = society[name], self.prior.rates(society)
        population, chances = old, self._chances(old.slots, beta[0])
        if built := self._routine(state):
            return self._in_c(built, state, active, chances, warming=tuning is not None)
        for _ in range(self.sweeps or _IN_TORCH):
            part = self._packed(population)
            shares = self._logs(part.values).masked_fill_(~part.alive[..., None], -math.inf)
            top = shares.amax(1, keepdim=True)
            exp_(shares.sub_(top))
            for _ in range(self.splits * (self.tuned["most"] > 1 and old.slots > 1)):
                part = self._split_or_merge(part, shares, top, rate, beta)
                part = self._birth_or_death(part, shares, top, rate, beta)
            cumulative = shares.cumsum_(1)
            running = cumulative.gt_(torch.rand_like(top) * cumulative[:, -1:]) @ self.powers
            sums = running.diff(dim=1, prepend=torch.zeros_like(running[:, :1]))
            # A kernel runs at beta = 1, or at 0 in the harness, where no component holds a point.
            sums = torch.nn.functional.pad(sums, (0, 0, 0, old.slots - part.slots))
            sums = sums * beta[:, None, None]
            population, rate = self._drawn(part.resized(old.slots), sums, chances)
        new = self._with(society, population, rate).where(active, society)
        cache = self.model.likelihood.adopt(new, state.cache, active)
        return Outcome(self.updated(state, new, active, cache), active, active)

    def _in_c(
        self, built: Routine, state: State, chosen: Tensor, chances: Tensor, warming: bool
    ) -> Outcome:
        society, prior, n = state.society, self.prior, len(self.points)
        old = society[self.species.name]
        values, alive, rate, total = (
            x.clone(memory_format=torch.contiguous_format)
            for x in (old.values, old.alive, prior.rates(society), state.cache["total"])
        )
        enough = round(_POINTS_PER_EVENT / (society.size * (n + _OVERHEAD) * (1 + warming)))
        built(
            chains=society.size,
            slots=old.slots,
            n=n,
            sweeps=self.sweeps or min(max(1, enough), _MOST_IN_C),
            splits=self.splits,
            most=self._most(old.slots),
            tied=prior.tied,
            rate_varies=prior.rate is None,
            origin=self.origin,
            alpha=self.alpha,
            centre=prior.centre,
            kappa=prior.kappa,
            shape=prior.shape,
            hyper_shape=prior.hyper[0],
            hyper_rate=prior.hyper[1],
            level=self.level,
            smallness=self.smallness,
            blur=self.blur,
            points=self.powers[:, 1],
            beta=state.beta,
            count_table=self.species.count_table,
            chances=chances,
            chosen=chosen,
            values=values,
            alive=alive,
            rate=rate,
            total=total,
        )
        cache = state.cache | {"total": total, "stale": state.cache["stale"] | chosen}
        new = self._with(society, old.like(values, alive), rate)
        return Outcome(self.updated(state, new, chosen, cache), chosen, chosen)

    def _with(self, society: Society, population: Population, rate: Tensor) -> Society:
        new = society.replace(self.species.name, population)
        if self.prior.rate is not None:
            return new
        return new.replace(GLOBALS, new[GLOBALS].like(rate[:, None], new[GLOBALS].alive))

    def _most(self, slots: int) -> int:
        return min(self.tuned["most"], slots)

    def _packed(self, population: Population) -> Population:
        """Without the slots that neither a component nor a newcomer can need."""
        if not can_skip(population.alive):
            return population
        room = 2 * self.splits
        return population.resized(min(population.slots, int(population.count.max()) + room))

    def _logs(self, values: Tensor) -> Tensor:
        """log(weight * density) [C, K, n] of `values` [C, K, 3], but for a constant."""
        weight, mean, variance = values[..., None].unbind(2)
        level = (weight * variance.rsqrt()).log() - self.blur / 2 / variance
        return torch.addcmul(level, (self.points - mean).square_(), -0.5 / variance)

    def _chances(self, slots: int, beta: Tensor) -> Tensor:
        """Cumulative, of each count [slots + 1, most] given how many components hold a point."""
        k = torch.arange(1, max(1, self._most(slots)) + 1, device=beta.device)
        empty = (k - torch.arange(slots + 1, device=beta.device)[:, None]).to(beta.dtype)
        logs = self.species.count_table[k] + (empty[0] + 1).lgamma() - (empty + 1).lgamma()
        logs = logs + empty * math.lgamma(self.alpha)
        logs = logs - (self.alpha * empty[0] + beta * len(self.points)).lgamma()
        return logs.where(empty >= 0, -math.inf).softmax(1).nan_to_num(1.0).cumsum(1)

    def _drawn(self, old: Population, sums: Tensor, chances: Tensor) -> tuple[Population, Tensor]:
        """The components and the rate [C, 1], given `sums` [C, S, 3] of their points' powers."""
        prior, (number, first, second) = self.prior, sums.unbind(2)
        held, precision = number > 0.5, 1 / old.values[..., 2]
        holding = held.sum(1, keepdim=True)
        count = 1 + categorical(chances[holding[:, 0]], torch.rand_like(number[:, :1]))
        count = count.where(old.count[:, None] <= self.tuned["most"], old.count[:, None])
        alive = held | ((~held).cumsum(1) <= count - holding)

        precision = (torch.ones_like(precision) if prior.tied else precision).where(held, 0)
        mean_precision = number * precision + prior.kappa
        mean = (first * precision + prior.kappa * (prior.centre - self.origin)) / mean_precision
        offset = torch.randn_like(mean) * mean_precision.rsqrt()
        if not prior.tied:
            mean = mean + offset
        scatter = torch.addcmul(second, mean, number * mean - 2 * first).clamp(min=0)
        if prior.tied:  # the variance is drawn with the mean integrated out
            scatter = scatter + prior.kappa * (mean + self.origin - prior.centre).square()
        # The empty components are integrated out of the rate's draw, and drawn after it.
        hyper = prior.hyper[0] + prior.shape * holding.to(number.dtype)
        shapes = torch.cat([self.alpha + number, prior.shape + number / 2, hyper], 1)
        mass, gamma, last = torch._standard_gamma(shapes).split(old.slots, 1)
        if prior.rate is None:
            rate = last / (prior.hyper[1] + precision.sum(1, keepdim=True))
        else:
            rate = torch.full_like(last, prior.rate)
        weight = mass / (mass * alive).sum(1, keepdim=True)
        variance = (rate + scatter / 2) / gamma
        mean = mean.addcmul(offset, variance.sqrt()) if prior.tied else mean
        values = torch.stack([weight, mean + self.origin, variance], 2)
        return old.like(values, alive), rate

    def _split_or_merge(
        self, old: Population, shares: Tensor, top: Tensor, rate: Tensor, beta: Tensor
    ) -> Population:
        """One Metropolis-Hastings step, which also updates `shares` [C, S, n] in place.

        A component splits into two with no other mean between them, and such a pair merges.
        """
        u, first = torch.rand((6, len(top)), dtype=top.dtype, device=top.device), old.pick()
        split, means = u[0] < 0.5, old.values[..., 1].where(old.alive, math.inf)
        gap, above = (means - take(means, first)).where(means > take(means, first), math.inf).min(1)
        slots = torch.cat([first, select(split, old.vacancy(), above[:, None])], 1)
        present = take(old.values, slots)
        trio, log_split = _trio(present, split, u[1], u[2], u[3:6].median(0).values)

        smaller = old.count - (~split).long()
        table, logs = (
            self.species.count_table,
            self.prior.log_prior(trio[..., 1], trio[..., 2], rate),
        )
        logs = logs.add_(trio[..., 0].log(), alpha=self.alpha - 1) @ self.signs
        log_split = log_split + logs + self.level + smaller.to(top.dtype).log()
        log_split = log_split + table[smaller + 1] - table[smaller]
        # The rest are summed, since taking the pair from the total could cancel.
        rest = torch.ones_like(means).scatter_(1, slots, 0)[:, None] @ shares
        own = exp_(self._logs(trio).sub_(top))
        gain = sum_of_logs(((own[:, 1] + own[:, 2]).add_(rest[:, 0])).div_(own[:, 0] + rest[:, 0]))
        log_split = log_split + (beta * gain).where(beta > 0.5, 0)

        between = ((means > trio[:, 1, 1:2]) & (means < trio[:, 2, 1:2])).sum(1)
        valid = torch.where(split, between == 1, gap < math.inf) & (smaller < self.tuned["most"])
        accepted = valid & log_split.isfinite() & metropolis(log_split.where(split, -log_split))
        alive = torch.stack([torch.ones_like(split), split], 1)
        values = select(accepted, select(split, trio[:, 1:], trio[:, :2]), present)
        new = select(split, own[:, 1:], own[:, :2] * alive[..., None])
        index = slots[..., None].expand_as(new)
        shares.scatter_(1, index, select(accepted, new, shares.gather(1, index)))
        return old.like(
            old.values.scatter(1, slots[..., None].expand_as(values), values),
            old.alive.scatter(1, slots, select(accepted, alive, take(old.alive, slots))),
        )

    def _birth_or_death(
        self, old: Population, shares: Tensor, top: Tensor, rate: Tensor, beta: Tensor
    ) -> Population:
        """As `_split_or_merge`; it also updates `top` [C, 1, n], since all the weights change."""
        prior, u = self.prior, torch.rand((2, len(top), 1), dtype=top.dtype, device=top.device)
        born = u[0, :, 0] < 0.5
        fewer, slot = old.count - (~born).long(), select(born, old.vacancy(), old.pick())
        b, table = self.smallness + fewer.to(top.dtype), self.species.count_table
        variance = rate / torch._standard_gamma(torch.full_like(rate, prior.shape))
        width = (variance / prior.kappa).sqrt() if prior.tied else prior.kappa**-0.5
        odds = (-(-u[1]).log1p() / b[:, None]).expm1()
        fresh = torch.stack([odds, prior.centre + width * torch.randn_like(rate), variance], 2)
        one = select(born, fresh, take(old.values, slot))
        others = old.alive.scatter(1, slot, False).to(top.dtype)
        rest = (others * old.values[..., 0]).sum(1)
        odds, own = one[:, 0, 0] / rest, exp_(self._logs(one).sub_(top))
        log_rest = -odds.log1p()
        gain = (own / (others[:, None] @ shares)).log1p_().sum((1, 2)) + own.shape[2] * log_rest
        log_birth = table[fewer + 1] - table[fewer] - b.log() + gain.where(beta > 0.5, 0)
        log_birth = log_birth + (self.alpha - 1) * (odds.log() + log_rest)
        log_birth = log_birth + (self.alpha * fewer - b) * log_rest
        accepted = (fewer < self._most(old.slots)) & log_birth.isfinite()
        accepted = accepted & metropolis(log_birth.where(born, -log_birth))
        index = slot[..., None].expand_as(own)
        shares.scatter_(
            1, index, select(accepted, own * born[:, None, None], shares.gather(1, index))
        )
        top.sub_((rest + one[:, 0, 0] * born).log().where(accepted, 0)[:, None, None])
        values = select(
            accepted, old.values.scatter(1, slot[..., None].expand_as(one), one), old.values
        )
        return old.like(values, put(old.alive, slot, born[:, None], accepted)).normalised()


def _trio(
    pair: Tensor, split: Tensor, share: Tensor, apart: Tensor, ratio: Tensor
) -> tuple[Tensor, Tensor]:
    """A whole and its lower and upper parts [C, 3, 3], and log(Jacobian / density) [C] of that.

    The parts keep its first two moments. Where `split`, the whole is the first of `pair`
    [C, 2, 3]. The lower part has the uniform `share` of the weight and the Beta(2, 2) `ratio` of
    the variances' sum, and the means hold the square of the uniform `apart` of the whole variance.
    """
    (w1, m1, v1), (w2, m2, v2) = (x.unbind(1) for x in pair.unbind(1))
    weight = w1.where(split, w1 + w2)
    share, ratio = share.where(split, w1 / weight), ratio.where(split, v1 / (v1 + v2))
    other = 1 - share
    product, inner = share * other, torch.where(split, v1 * (1 - apart * apart), v2.lerp(v1, share))
    distance = torch.where(split, apart * (v1 / product).sqrt(), m2 - m1)
    mean, variance = m1.where(split, m2.lerp(m1, share)), inner + product * distance * distance
    total = inner / (1 - ratio).lerp(ratio, share)
    columns = [
        *(weight, mean, variance),
        *(weight * share, mean - other * distance, total * ratio),
        *(weight * other, mean + share * distance, total * (1 - ratio)),
    ]
    jacobian = weight * (variance / product).sqrt() * total * total / inner
    return torch.stack(columns, 1).view(-1, 3, 3), (jacobian / (6 * ratio * (1 - ratio))).log()
