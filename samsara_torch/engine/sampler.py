"""What a run asks of the engine: a block of warm-up or of draws, a checkpoint, and findings."""

import math
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from samsara_torch.engine.ensemble import Ensemble
from samsara_torch.engine.faults import explained
from samsara_torch.engine.options import Options
from samsara_torch.engine.precision import rounding_problems
from samsara_torch.engine.start import Start
from samsara_torch.engine.warmup import Warmup
from samsara_torch.model.deadline import until
from samsara_torch.model.draws import Draws
from samsara_torch.model.family import Doubts
from samsara_torch.model.model import Model
from samsara_torch.model.placement import place
from samsara_torch.model.society import Society
from samsara_torch.proposals.base import Birth, Mutation
from samsara_torch.proposals.plan import Choice


@dataclass
class Block:
    """What one visit to the device produced."""

    draws: Draws
    tally: np.ndarray  # [labels, 2] rejections and acceptances, at all temperatures
    compile_seconds: float
    end: int  # the generation reached, which falls short of a whole block if time ran out


class Sampler(Ensemble):
    """Call `warm_up` until it is `warm`, and then `advance` for draws.

    The draws depend on the options alone, unless warm-up hits a `limit` on time.
    """

    def __init__(
        self,
        model: Model,
        options: Options,
        birth: Choice[Birth] = None,
        mutation: Choice[Mutation] = None,
        start: Start = None,
    ) -> None:
        self._given = model, options, birth, mutation, start
        super().__init__(model, options, birth, mutation, start)
        self.warmup = Warmup(self, options.search and start is None)
        self.generations = 0  # after warm-up
        self.mark()

    def start_over(self) -> None:
        """Forget all that compiled code had a part in, and begin again in torch alone."""
        model, options, birth, mutation, start = self._given
        Sampler.__init__(self, model, replace(options, compile=False), birth, mutation, start)

    def limit(self, seconds: float) -> None:
        """Cut warm-up short if it is still going `seconds` from now."""
        self.warmup.limit(seconds)

    @property
    def warm(self) -> bool:
        return self.warmup.rounds.finished

    def warm_up(self) -> int:
        """Run the next piece of warm-up, and return its number of proposals."""
        return self.warmup.advance()

    def advance(self, seconds: float = math.inf) -> Block:
        """Run the next block of sampling. If `seconds` cut it short, go on from the last `mark`."""
        deadline = time.monotonic() + seconds
        options, started = self.options, time.perf_counter()
        with self.own_generator():
            self.stepper.prepare(self.begin, tuning=False)
        compile_seconds = time.perf_counter() - started
        first = self.warmup.generations + self.generations
        with self.own_generator(), until(deadline):
            result = self.run(range(first, first + options.block), options.thin, tuning=False)
        records = result.records
        if options.temperatures > 1:
            pairs = zip(records, result.orders, strict=True)
            records = [record.rows(self.cold_rows(order)) for record, order in pairs]
        scalars = torch.stack(
            [torch.stack([r.weight, r.log_prior, r.log_likelihood]) for r in records], 2
        )
        society = Society.concatenated([record.society for record in records], options.chains)
        weights, log_prior, log_likelihood = scalars.double().numpy()
        generations = self.generations + np.arange(0, result.length, options.thin)
        self.generations += result.length
        society = society.to("cpu", torch.float64)
        draws = Draws(generations, weights, log_prior, log_likelihood, society)
        return Block(draws, result.tally.numpy(), compile_seconds, self.generations)

    def mark(self) -> None:
        """Remember everything needed to go on from here. Later blocks do not write to it."""
        self._marked = self.state() | {
            "warmup": self.warmup.state(),
            "generations": self.generations,
        }

    def marked(self) -> dict[str, Any]:
        """The state at the last `mark`, for `restore`."""
        return self._marked

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.warmup.restore(place(state["warmup"], "cpu"))
        self.generations = state["generations"]
        self.mark()

    def findings(self) -> dict[str, Any]:
        """What warm-up has found and done."""
        return self.warmup.findings()

    def doubts(self) -> Doubts:
        """What the family sees wrong in the cold chains as they stand. The draws are unchanged."""
        random = self.random
        with self.own_generator(), explained("inspecting the fit"):
            cold = self.society.rows(self.cold_rows(self.order))
            found = self.model.family.doubts(self.model, cold)
            problems = [*rounding_problems(self.model, self.exact, cold), *found.problems]
        self.random = random
        return found._replace(problems=problems)

    def tempering(self) -> dict[str, Any]:
        """The ladder and, if it reaches a proper prior, the evidence; empty without tempering."""
        if self.options.temperatures == 1:
            return {}
        betas = self.ladder.tuned["betas"].tolist()
        report = {"betas": betas, "swap_rates": self.ladder.swap_rates()}
        proper = all(species.count.proper for species in self.model.species.values())
        if proper and self.ladder.reaches_prior and self.generations:
            value, error = self.ladder.log_evidence()
            return {**report, "log_evidence": value, "log_evidence_error": error}
        return report
