"""What one round of warm-up has seen: samples for the moves, and whether the chains agree.

Shapes: C cold chains, D recorded generations, Q monitored quantities.
"""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from samsara_torch.engine.blocks import BlockResult
from samsara_torch.engine.chains import Record
from samsara_torch.engine.rounds import Rounds
from samsara_torch.model.model import Model
from samsara_torch.proposals.base import WarmupSamples

_SAMPLES = 12_000
"""Individuals kept per species and round, about: plenty to fit a proposal, and quick to store."""
_LEAST_VARIANCE = 0.01
"""A floor under the variance within a chain, or a rare excursion would pass for disagreement."""
_DRIFT_ERRORS = 3
"""A mean is steady if it has moved by under this many standard errors since the last round."""
_DRIFT_SPREADS = 0.03
"""Or by under this many standard deviations, since many chains can resolve a harmless drift."""
_FEW_CHAINS = 4
"""Fewer chains give no standard error. Half a standard deviation is then allowed."""

# The variance between the chains' means, over that within a chain, is one over the number of
# independent samples that a chain gets in a round.
_AGREEMENT = 0.5
"""At or below this ratio, two samples a round, the chains agree."""
_FAST = 0.25
"""At or below this, four samples a round, more rounds would have little to learn."""
_STUCK = 2.0
"""Above this, a chain does not get one independent sample in a round."""
_CHAINS_TO_TELL_FAST = 16
"""With fewer chains, the ratio is too noisy to end warm-up early on. Half as many will do where
events are thorough, since the search has then placed the chains and each event renews them."""


@dataclass
class RoundLog:
    """Every field is checkpointed, and is replaced, never written to."""

    tally: Tensor | int = 0  # [labels, 2] rejections and acceptances
    peaks: dict[str, int] = field(default_factory=dict)  # each species' largest count
    troughs: dict[str, int] = field(default_factory=dict)  # and its smallest
    origin: Tensor | None = None  # [Q] taken off the quantities, so that their squares keep digits
    sums: Tensor | int = 0  # [3, C, Q] of their weighted powers 0, 1 and 2
    individuals: dict[str, dict[str, Tensor]] = field(default_factory=dict)  # of `WarmupSamples`

    def add_counts(self, block: BlockResult) -> None:
        """Take in a block's tally and its range of counts, at all temperatures."""
        self.tally = self.tally + block.tally
        peaks, troughs = {}, {}
        for name in block.records[0].society:
            counts = torch.stack([record.society[name].count for record in block.records])
            low, high = int(counts.min()), int(counts.max())
            peaks[name] = max(self.peaks.get(name, high), high)
            troughs[name] = min(self.troughs.get(name, low), low)
        self.peaks, self.troughs = peaks, troughs

    def add_draws(
        self, model: Model, block: BlockResult, cold: list[Tensor], rounds: Rounds
    ) -> None:
        """Take in a block's draws. `cold` holds the cold rows [C] of each of its records."""
        pairs = list(zip(block.records, cold, strict=True))
        weight = torch.stack([r.weight[rows] for r, rows in pairs], 1).double()[..., None]
        x = torch.stack([_monitored(model, r)[rows] for r, rows in pairs], 1)  # [C, D, Q]
        self.origin = x[:, -1].mean(0) if self.origin is None else self.origin
        powers = [(weight * (x - self.origin) ** power).sum(1) for power in range(3)]
        self.sums = self.sums + torch.stack(powers)

        quota = _SAMPLES * block.length // (rounds.end - rounds.start) + 1
        individuals = {}
        for name, peak in self.peaks.items():
            per_record = len(cold[0]) * max(1, peak // 2)
            chosen = pairs[:: -math.ceil(len(pairs) * per_record / quota)]  # from the last one back
            parts = [
                _individuals(record, rows, name, rounds.generations - k)
                for k, (record, rows) in enumerate(chosen)
            ]
            parts += [self.individuals[name]] if name in self.individuals else []
            individuals[name] = {key: torch.cat([part[key] for part in parts]) for key in parts[0]}
        self.individuals = individuals

    def samples(self, model: Model, draws: float) -> dict[str, WarmupSamples]:
        """For the moves to learn from, after a round of so many `draws` in each chain."""
        means, within = self._moments()
        ratio, found = means.var(0, correction=0) / within, {}
        first = 2 + len(model.species)
        for i, (name, species) in enumerate(model.species.items()):
            own = ratio[first : (first := first + len(species.spread))]
            # The very largest of several rough estimates would be too large.
            slowest = max(float(ratio[2 + i]), float(own.topk(min(2, len(own)))[0].mean()))
            found[name] = WarmupSamples(**self.individuals[name], autocorrelation=draws * slowest)
        return found

    def _moments(self) -> tuple[Tensor, Tensor]:
        """Each chain's means [C, Q], and the variance [Q] within a chain."""
        assert isinstance(self.sums, Tensor) and self.origin is not None
        total, first, second = self.sums
        total = total.clamp(min=1e-300)
        within = (second / total - (first / total).square()).clamp(min=0).mean(0)
        return first / total + self.origin, within.clamp(min=_LEAST_VARIANCE)

    def judge(self, model: Model, rounds: Rounds) -> None:
        """Write the verdict on this round, which has just ended, into `rounds`."""
        species = model.species
        rounds.at_cap = [n for n, low in self.troughs.items() if low == species[n].count.maximum]
        rounds.all_at_cap = len(rounds.at_cap) == len(species)
        means, within = self._moments()
        previous, rounds.means = rounds.means, means
        if previous is None:
            return
        between = means.var(0, correction=0)
        steady = _steady(means - previous, within.sqrt())
        # The parameters only tell whether the chains are stuck, or fast.
        judged = slice(2 + len(species))
        rounds.agreed = bool((between <= _AGREEMENT * within)[judged].all())
        rounds.stuck = rounds.stuck + 1 if (between > _STUCK * within).any() else 0
        rounds.spread = float(within[1].sqrt())
        told = len(means) >= _CHAINS_TO_TELL_FAST // (1 + rounds.short_start)
        fast = bool((between <= _FAST * within).all()) and told
        # The first round holds the start, so the second need not be steady beside it.
        second_round, is_steady = rounds.ended == 1, bool(steady[judged].all())
        rounds.mixes_fast = fast and (second_round or is_steady)
        rounds.stable = rounds.mixes_fast or (not second_round and is_steady and rounds.agreed)


def _steady(shift: Tensor, spread: Tensor) -> Tensor:
    """Whether each quantity [Q] has stopped drifting, given its `shift` [C, Q] between rounds."""
    chains = len(shift)
    noise = spread / 2 if chains < _FEW_CHAINS else _DRIFT_ERRORS * shift.std(0) / math.sqrt(chains)
    return shift.mean(0).abs() <= noise.maximum(_DRIFT_SPREADS * spread)


def _monitored(model: Model, record: Record) -> Tensor:
    """Log-posterior, log-likelihood, counts, and a bounded sum of each parameter, [rows, Q]."""
    counts = [record.society[name].count for name in record.society]
    columns = [record.log_prior + record.log_likelihood, record.log_likelihood, *counts]
    for name, species in model.species.items():
        population = record.society[name]
        u = species.coordinates.forward(species.free(population.snapped().values))
        columns += population.sum(((u - species.centre) / species.spread).atan()).unbind(1)
    return torch.stack([column.double() for column in columns], 1)


def _individuals(record: Record, rows: Tensor, name: str, number: int) -> dict[str, Tensor]:
    """The fields of `WarmupSamples` for one record, whose `number` is unique in the round."""
    population = record.society[name]
    chain, slot = population.alive[rows].nonzero().T
    row = rows[chain]
    return {
        "values": population.values[row, slot],
        "weight": record.weight[row],
        "count": population.count[row],
        "log_removal": record.log_removal(name)[row, slot],
        "society": number * len(rows) + chain,
    }
