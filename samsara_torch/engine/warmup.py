"""Warm-up: rounds of growing length, until the chains stop drifting and agree.

Moves adapt at the end of each round. Adapting changes the rates, so a last round with everything
frozen lets the chains settle. No draw from warm-up enters an estimate.
"""

import math
from dataclasses import dataclass, field, fields

import torch
from torch import Tensor

from samsara_torch.engine.chains import Record
from samsara_torch.engine.options import BLOCK, Options
from samsara_torch.model.model import Model
from samsara_torch.proposals.base import WarmupSamples

_HARVEST = 12_000
"""Individuals gathered per species and round, about."""
_ADAPTING = 0.8
"""The share of warm-up that may adapt."""
_SETTLING = {True: 10, False: 4}
"""The frozen round adds one part in so many. Stable chains need only follow the new rates."""
_SHORTEST_ROUND = 2 * BLOCK
"""Later rounds are half as long as all before them."""
_LEAST_VARIANCE = 0.01
"""Assumed within a chain, or a rare excursion of a count would pass for disagreement."""
_DRIFT_ERRORS, _DRIFT_SPREADS = 3, 0.03
"""Between rounds, a mean is steady within so many standard errors or standard deviations."""
_AGREEMENT = 0.5
"""Chains agree if their means vary by this share of the variance within one: 2 samples a round."""
_BRISK = 0.25
"""With this share in everything, 4 samples a round, there is little for more rounds to learn."""
_STUCK = 2.0
"""With this share, a chain does not get one independent sample in a round."""


@dataclass
class Warmup:
    """Progress through warm-up. Every field is checkpointed."""

    generations: int = 0
    rounds: int = 0
    round_start: int = 0
    round_end: int = 0
    settling: bool = False
    stable: bool = False
    agreed: bool = False  # in the last round
    brisk: bool = False  # in the last round, so that a short warm-up will do
    quick: bool = False  # events do so much that the first two rounds are a block each
    closed: bool = False  # no count could grow in the last round, and none fell
    cut: bool = False  # by a limit on time
    stuck: int = 0  # rounds in a row in which the chains stayed far apart
    spread: float = 0.0  # of the log-likelihood within a chain, in the last round
    best: float = -math.inf  # log-posterior
    accepted: dict[str, float] = field(default_factory=dict)  # the latest share, by `Move.key`
    peaks: dict[str, int] = field(default_factory=dict)  # largest counts in this round
    troughs: dict[str, int] = field(default_factory=dict)  # and smallest
    full: list[str] = field(default_factory=list)  # species at their cap all through this round
    tally: Tensor | int = 0  # [labels, 2] rejections and acceptances in this round
    moments: dict[str, Tensor] = field(default_factory=dict)
    samples: dict[str, dict[str, Tensor]] = field(default_factory=dict)

    @classmethod
    def begin(cls, options: Options) -> "Warmup":
        warmup = cls()
        warmup._plan_round(options)
        return warmup

    @property
    def finished(self) -> bool:
        return self.settling and self.generations >= self.round_end

    @property
    def round_over(self) -> bool:
        return self.generations >= self.round_end

    def _plan_round(self, options: Options, learning: bool = False) -> None:
        done, most = self.generations, options.warmup_max
        least = options.warmup_min
        if self.brisk and options.warmup_brisk is not None:
            # With every count at its cap, there are no rare states to wait for.
            least = options.warmup_brisk * (not self.closed)
        self.settling = (
            self.cut
            or done >= int(_ADAPTING * most)
            or (self.stable and not learning and done >= _ADAPTING * least)
        )
        if self.settling:
            wanted = max(done // _SETTLING[self.stable], least - done)
            length = min(max(BLOCK, wanted * (not self.cut)), most - done)
        else:
            shortest = BLOCK if self.quick and self.rounds < 2 else _SHORTEST_ROUND
            length = max(shortest, BLOCK * (done // _SHORTEST_ROUND))
            length = min(length, int(_ADAPTING * most) - done)
        self.round_start, self.round_end = done, done + length

    def quicken(self, options: Options) -> None:
        """Begin with short rounds, unless the run asks for a length. Brisk chains end it sooner."""
        if options.warmup_brisk is not None and not self.generations:
            self.quick = True
            self._plan_round(options)

    def hurry(self, generations: int) -> None:
        """End this round within so many more `generations`, and settle in one block."""
        self.cut = True
        self.round_end = min(self.round_end, self.generations + generations)

    def abandon(self) -> None:
        """End warm-up here, with no last round and no settling."""
        self.cut, self.settling, self.round_end = True, True, self.generations

    def observe(
        self,
        model: Model,
        records: list[Record],
        rows: list[Tensor],
        tally: Tensor,
        generations: int,
    ) -> None:
        """Take in a block of `generations`; `rows` are the cold chains in each of its records."""
        self.generations, self.tally = self.generations + generations, self.tally + tally
        pairs = list(zip(records, rows, strict=True))
        names = list(records[0].society)
        counts = {name: torch.stack([r.society[name].count for r in records]) for name in names}
        self.peaks = {n: max(self.peaks.get(n, 0), int(x.max())) for n, x in counts.items()}
        least = {n: int(x.min()) for n, x in counts.items()}
        self.troughs = {n: min(self.troughs.get(n, x), x) for n, x in least.items()}
        self.full = [n for n, x in self.troughs.items() if x == model.species[n].count.maximum]
        latest = records[-1].log_prior + records[-1].log_likelihood
        self.best = max(self.best, float(latest.max()))
        if self.settling:
            return
        weight = torch.stack([r.weight[i] for r, i in pairs], 1).double()[..., None]
        x = torch.stack([_monitored(model, r)[i] for r, i in pairs], 1)  # [C, D, Q]
        origin = self.moments.get("origin", x[:, -1].mean(0))
        sums = torch.stack([(weight * (x - origin) ** power).sum(1) for power in range(3)])
        self.moments = {
            **self.moments,
            "origin": origin,
            "sums": self.moments.get("sums", 0) + sums,
        }

        quota = _HARVEST * generations // (self.round_end - self.round_start) + 1
        samples = {}
        for name in names:
            size = len(rows[0]) * max(1, self.peaks[name] // 2)
            chosen = pairs[:: -math.ceil(len(pairs) * size / quota)]
            parts = [_gather(r, i, name, self.generations - k) for k, (r, i) in enumerate(chosen)]
            parts += [self.samples[name]] if name in self.samples else []
            samples[name] = {key: torch.cat([part[key] for part in parts]) for key in parts[0]}
        self.samples = samples

    def end_round(self, options: Options, learning: bool = False) -> dict[str, WarmupSamples]:
        """Judge the round, plan the next, and hand over what was gathered.

        While an emulator is still `learning`, stable chains do not end warm-up.
        """
        total, first, second = self.moments["sums"]
        total = total.clamp(min=1e-300)
        within = (second / total - (first / total).square()).clamp(min=0).mean(0)
        within = within.clamp(min=_LEAST_VARIANCE)
        mean = first / total + self.moments["origin"]  # [C, Q]
        if "previous" in self.moments:
            shift, chains = mean - self.moments["previous"], len(mean)
            noise = (
                _DRIFT_ERRORS * shift.std(0) / math.sqrt(chains)
                if chains >= 4
                else 0.5 * within.sqrt()
            )
            steady = shift.mean(0).abs() <= noise.maximum(_DRIFT_SPREADS * within.sqrt())
            agree = mean.var(0, correction=0) <= _AGREEMENT * within
            apart = bool((mean.var(0, correction=0) > _STUCK * within).any())
            self.stuck, self.spread = (self.stuck + 1) * apart, float(within[1].sqrt())
            brisk = bool((mean.var(0, correction=0) <= _BRISK * within).all()) and len(mean) >= 16
            judged = 2 + len(self.peaks)  # parameters only tell whether chains are stuck
            steady, agree = steady[:judged], agree[:judged]
            self.agreed = bool(agree.all())
            # The first round holds the start, so the second need not be steady beside it.
            self.brisk = brisk and (self.rounds == 1 or bool(steady.all()))
            self.stable = self.brisk or (self.rounds >= 2 and bool((steady & agree).all()))
        samples = {name: WarmupSamples(**arrays) for name, arrays in self.samples.items()}
        self.moments, self.samples, self.peaks, self.tally = {"previous": mean}, {}, {}, 0
        self.closed, self.troughs = len(self.full) == len(self.troughs), {}
        self.rounds += 1
        self._plan_round(options, learning)
        return samples

    def state(self) -> dict[str, object]:
        return {f.name: getattr(self, f.name) for f in fields(self)}


def _monitored(model: Model, record: Record) -> Tensor:
    """Log-posterior, log-likelihood, counts, and the sums of squashed parameters, [C, Q]."""
    counts = [record.society[name].count for name in record.society]
    columns = [record.log_prior + record.log_likelihood, record.log_likelihood, *counts]
    for name, species in model.species.items():
        u = species.coordinates.forward(species.free(record.society[name].snapped().values))
        columns += (
            record.society[name].sum(((u - species.centre) / species.spread).atan()).unbind(1)
        )
    return torch.stack([column.double() for column in columns], 1)


def _gather(record: Record, rows: Tensor, name: str, number: int) -> dict[str, Tensor]:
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
