"""Runs the evolver in blocks: warm-up, growth of the tensors, and checkpointable state."""

import logging
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from samsara_torch.engine.blocks import Batch, Passage, run_block
from samsara_torch.engine.capacity import keep_freed_memory, require_memory, with_room
from samsara_torch.engine.chains import Chains
from samsara_torch.engine.clocks import ByRate, InTurn
from samsara_torch.engine.emulation import Emulation
from samsara_torch.engine.escalation import ladder_for
from samsara_torch.engine.evolver import Evolver
from samsara_torch.engine.faults import explain, explained
from samsara_torch.engine.numerics import pinned
from samsara_torch.engine.options import BLOCK, Options
from samsara_torch.engine.precision import rounding_problems
from samsara_torch.engine.rates import RATES
from samsara_torch.engine.scout import Scout, Tracks
from samsara_torch.engine.start import Start, starting_society
from samsara_torch.engine.stepper import Stepper
from samsara_torch.engine.tempering import Ladder
from samsara_torch.engine.warmup import Warmup
from samsara_torch.errors import ConfigError
from samsara_torch.model.deadline import until
from samsara_torch.model.draws import Draws
from samsara_torch.model.family import Doubts
from samsara_torch.model.memory import limited
from samsara_torch.model.model import Model
from samsara_torch.model.placement import place
from samsara_torch.model.randomness import borrowed
from samsara_torch.model.society import Society
from samsara_torch.model.state import Fault
from samsara_torch.native import routines
from samsara_torch.proposals.base import Birth, Mutation
from samsara_torch.proposals.plan import Choice, make_plan

_WARMUP_THIN = 5
"""Warm-up looks at every so many generations, whatever is stored later."""
_FEWEST_TRIES = 50
"""In a round, for a move's acceptance to count as measured."""
_OVERTIME = 0.1
"""Of warm-up's allowance: once it is spent, the last round gets so much more, as does settling."""
_LEAST_OVERTIME = 0.5
"""Seconds, in which a small problem makes a whole block."""

log = logging.getLogger("samsara_torch")


@dataclass
class Block:
    """What one visit to the device produced."""

    draws: Draws
    tally: np.ndarray  # [labels, 2] rejections and acceptances in the kept chains' ladders
    compile_seconds: float
    end: int  # the generation reached, which falls short of a whole block if time ran out


class Sampler:
    """Chains of one model. Its draws depend on the options alone, unless warm-up hits a `limit`.

    It has a generator state of its own, so the caller's is left as it was.
    """

    evolver_class = Evolver

    def __init__(
        self,
        model: Model,
        options: Options,
        birth: Choice[Birth] = None,
        mutation: Choice[Mutation] = None,
        start: Start = None,
    ) -> None:
        self.options, self._given = options, (model, options, birth, mutation, start)
        if options.temperatures > 1 or options.beta < 1:
            model = model.heated()
        if options.dtype != torch.float64 and not model.likelihood.single_precision:
            narrow = [
                f"The prior of {n!r}" for n, s in model.species.items() if not s.fits_float32()
            ]
            culprit = narrow[0] if narrow else type(model.likelihood).__name__
            raise ConfigError(f"{culprit} needs dtype=float64 to stay exact.")
        require_memory(model, {n: s.count.minimum + 2 for n, s in model.species.items()}, options)
        keep_freed_memory()
        self.random = _seeded(options)
        self.compiled: routines.Made | None = None if options.compile is False else {}
        with self._own_generator(), explained("setting up"):
            plan = make_plan(model, birth, mutation, options.temperatures > 1)
            society = starting_society(model, options.chains * options.temperatures, start)
        plan.tabled = RATES[options.rates].tabled
        self.exact = model  # in double precision, on the CPU
        self.plan = place(plan, options.device, options.dtype)
        self.model = self.plan.model
        suits = Emulation.suits(self.plan, options)
        self.emulation = Emulation(self.plan, options.call_seconds) if suits else None
        clock = (
            InTurn(len(model.species), options.span)
            if options.species_order == "turn"
            else ByRate()
        )
        self.evolver = self.evolver_class(
            self.plan, RATES[options.rates](), clock, options.temperatures
        )
        self._set_rates(self.evolver.rates)
        self._arrange(options)
        self.society = self._fitted(society.to(options.device, options.dtype))
        self.warmup, self.deadline, self.overtime = Warmup.begin(options), math.inf, 0.0
        self.scout = Scout(self.plan, options, options.search and start is None)
        self.generations = 0  # after warm-up
        self.grown_at = 0
        self.scored: dict[str, Any] | None = None
        self.mark()

    def _arrange(self, options: Options) -> None:
        """Lay out the rows for `options`, whose ladder may be one that warm-up has brought in."""
        self.options, rows = options, options.chains * options.temperatures
        self.evolver.ladder = options.temperatures
        like = torch.zeros(rows, device=options.device, dtype=options.dtype)
        self.ladder = Ladder(
            options.temperatures, options.chains, options.beta, options.hottest, like
        )
        self.order, self.clock = self.ladder.start(), self.evolver.clock.start(like)
        self.stepper = Stepper(self.evolver, options)

    def _heat(self, temperatures: int, hottest: float) -> None:
        self.model.likelihood = self.model.likelihood.heated()
        self._arrange(replace(self.options, temperatures=temperatures, hottest=hottest))

    def limit(self, seconds: float) -> None:
        """Cut warm-up short once it has taken so many more `seconds`."""
        self.deadline = time.monotonic() + seconds
        self.overtime = max(_LEAST_OVERTIME, _OVERTIME * seconds)

    def start_over(self) -> None:
        """Forget all that compiled code had a part in, and begin again in torch alone."""
        model, options, birth, mutation, start = self._given
        Sampler.__init__(self, model, replace(options, compile=False), birth, mutation, start)

    @property
    def warm(self) -> bool:
        return self.warmup.finished

    @contextmanager
    def _own_generator(self) -> Iterator[None]:
        device = self.options.device
        with (
            borrowed(device),
            pinned(device),
            limited(),
            torch.inference_mode(),
            routines.using(self.compiled),
        ):
            validating = Distribution._validate_args
            torch.set_rng_state(self.random["cpu"])
            if device.type == "cuda":
                torch.cuda.set_rng_state(self.random["cuda"], device)
            # Validation would sync with the host in each distribution that a model builds.
            Distribution.set_default_validate_args(False)
            try:
                yield
            finally:
                Distribution.set_default_validate_args(validating)
            self.random = {"cpu": torch.get_rng_state()}
            if device.type == "cuda":
                self.random["cuda"] = torch.cuda.get_rng_state(device)

    def _fitted(self, society: Society, peaks: dict[str, int] | None = None) -> Society:
        """`society` with slots for its present counts and for `peaks`."""
        most = {n: max((peaks or {}).get(n, 0), int(society[n].count.max())) for n in society}
        return with_room(self.model, society, most, self.options, self.plan.room())

    def warm_up(self) -> int:
        """Run the next block of warm-up, and return its number of events.

        A sweep counts once for each of its proposals.
        """
        warmup = self.warmup
        late = time.monotonic() - self.deadline
        if late >= 2 * self.overtime:  # there is no time even for the last rounds
            warmup.abandon()
            self.ladder.reset()
            return 0
        if not warmup.cut and late >= 0:
            warmup.hurry(0 if warmup.settling else BLOCK)
            if warmup.finished:
                return 0
        if not (self.scout.tracks.finished or warmup.cut):
            return self._search()
        length = min(BLOCK, warmup.round_end - warmup.generations)
        with self._own_generator():
            emulation = None if warmup.settling else self.emulation
            self.plan.listen(emulation.witness if emulation else None)
            with until(self.deadline + self.overtime * (1 + warmup.settling)):
                passage = self._run(warmup.generations, length, _WARMUP_THIN)
            records, orders, tally = passage.records, passage.orders, passage.tally
            if passage.length < length:
                length = passage.length
                warmup.hurry(length)
            self.plan.listen(None)
            if emulation:
                present = records[-1].log_likelihood[self.ladder.rows(orders[-1])[0]]
                with explained("adapting"):
                    emulation.learn(self.society, present, tally)
            warmup.observe(
                self.model, records, [self.ladder.rows(order)[0] for order in orders], tally, length
            )
            if warmup.round_over:
                self.society = self._fitted(self.society, warmup.peaks)
                if not warmup.settling:
                    with explained("adapting"), self._exploring():
                        self._adapt()
                self.ladder.reset()
        return max(length * self.society.size, int(tally.sum()))

    def _adapt(self) -> None:
        warmup, state = self.warmup, self._begin().state
        tally = torch.as_tensor(warmup.tally).tolist()
        for move, (rejected, accepted) in zip(self.plan.moves, tally, strict=False):
            # Fixed births are all accepted, which says nothing about them.
            telling = self.options.rates != "fixed_birth" or not isinstance(move, Birth)
            if telling and rejected + accepted >= _FEWEST_TRIES:
                warmup.accepted = warmup.accepted | {move.key: accepted / (rejected + accepted)}
        learning = self.emulation is not None and self.emulation.learning
        peaks, samples = warmup.peaks, warmup.end_round(self.options, learning)
        idle = [m for n, m in self.plan.births.items() if n in warmup.full and m.scans()]
        self.plan.adapt(samples, state, self.options.cores, idle)
        if self.emulation:
            self.emulation.end_round(warmup, self.society)
        if self.scout.active and not warmup.settling:
            self.society = self.scout.gather(state)
        self.society = self._fitted(self.society, peaks)
        self._balance()
        self.ladder.adapt()
        if heated := ladder_for(self.plan, self.options, warmup, self.society):
            rungs = heated.temperatures
            self._heat(rungs, heated.hottest)
            self.society = self._fitted(Society.concatenated([self.society] * rungs), peaks)
            log.info("The chains mix too slowly, so each gets a ladder of %d temperatures.", rungs)

    @contextmanager
    def _exploring(self) -> Iterator[None]:
        """Searches end at the deadline, and a model that fails in one is shown where."""
        try:
            with until(self.deadline, self.overtime):
                yield
        except Fault as fault:
            rows = range(fault.society.size)
            explain(self.model, fault.society, rows, self.options.chains, fault.__cause__)

    def _balance(self) -> None:
        counts = {name: float(self.society[name].count.double().mean()) for name in self.society}
        easy = self.warmup.agreed and self.options.temperatures == 1
        self.plan.set_repeats(counts)
        self._set_rates(
            self.plan.balanced_rates(counts, self.warmup.accepted, easy, self.warmup.full)
        )

    def _set_rates(self, rates: list[float]) -> None:
        self.evolver.set_rates(self.emulation.completed(rates) if self.emulation else rates)

    def _search(self) -> int:
        with self._own_generator(), explained("searching"), self._exploring():
            society, events = self.scout.search(self.society, self.ladder.beta(self.order))
            self.society = self._fitted(society)
            state = self._begin().state
            self._score(state.society, state.log_prior, state.cache["total"])
            self.warmup.best = float((state.log_prior + state.cache["total"]).max())
            if self.scout.tracks.finished or time.monotonic() >= self.deadline:
                self.plan.adapt({}, state, self.options.cores)
                self.society = self._fitted(self.society)
                self._balance()
                if self.plan.is_thorough():
                    self.warmup.quicken(self.options)
        return events

    def advance(self, seconds: float = math.inf) -> Block:
        """Run the next block of sampling. If `seconds` cut it short, go on from the last `mark`."""
        deadline = time.monotonic() + seconds
        options, started = self.options, time.perf_counter()
        random = self.random  # the trials of a faster step must not change the draws
        with self._own_generator():
            self.stepper.prepare(self._begin, self.generations - self.grown_at)
        self.random = random
        compile_seconds = time.perf_counter() - started
        first = self.warmup.generations + self.generations
        with self._own_generator(), until(deadline):
            passage = self._run(first, options.block, options.thin)
        records, orders = passage.records, passage.orders
        if options.temperatures > 1:
            records = [r.rows(self.ladder.rows(o)[0]) for r, o in zip(records, orders, strict=True)]
        scalars = torch.stack(
            [torch.stack([r.weight, r.log_prior, r.log_likelihood]) for r in records], 2
        )
        society = Society.concatenated([record.society for record in records], options.chains)
        weights, log_prior, log_likelihood = scalars.cpu().double().numpy()
        generations = self.generations + np.arange(0, passage.length, options.thin)
        self.generations += passage.length
        society = society.to("cpu", torch.float64)
        draws = Draws(generations, weights, log_prior, log_likelihood, society)
        return Block(draws, passage.tally.cpu().numpy(), compile_seconds, self.generations)

    def _batch(self) -> Batch:
        return Batch(self.society, self.clock, self.order, self.ladder)

    def _begin(self) -> Chains:
        return self._batch().begin(self.stepper)

    def _run(self, first: int, length: int, thin: int) -> Passage:
        """One block, of which each `thin`-th generation is kept."""
        generations, tuning = range(first, first + length), not self.warmup.settling
        passage = run_block(self._batch(), self.stepper, self.options, generations, thin, tuning)
        batch = passage.batch
        self.society, self.clock = batch.society, batch.clock
        self.order, self.ladder = batch.order, batch.ladder
        if passage.grown:
            self.grown_at = self.generations
        start = passage.records[0]  # evaluated afresh, so no rounding has built up in it
        self._score(start.society, start.log_prior, start.log_likelihood)
        return passage

    def _score(self, society: Society, log_prior: Tensor, log_likelihood: Tensor) -> None:
        """Keep states with the model's values [B] at them, for a resume to check its model on."""
        populations = {n: [p.values, p.alive] for n, p in society.populations.items()}
        self.scored = {"society": populations, "prior": log_prior, "total": log_likelihood}

    def mark(self) -> None:
        """Remember everything needed to go on from here. Later blocks do not write to it."""
        parts = [part for move in self.plan.moves for part in move.parts()]
        self._marked = {
            "random": self.random,
            "society": {n: [p.values, p.alive] for n, p in self.society.populations.items()},
            "clock": self.clock,
            "order": self.order,
            "rates": self.evolver.rates,
            "ladder": dict(self.ladder.tuned),
            "moves": [dict(part.tuned) for part in parts],
            "emulation": dict(self.emulation.tuned) if self.emulation else None,
            "warmup": self.warmup.state(),
            "scout": asdict(self.scout.tracks),
            "heat": [self.options.temperatures, self.options.hottest],
            "generations": self.generations,
            "grown_at": self.grown_at,
            "scored": self.scored,
        }

    def marked(self) -> dict[str, Any]:
        """The state at the last `mark`, for `restore`."""
        return self._marked

    def findings(self) -> dict[str, Any]:
        """What warm-up has found and done."""
        warmup, tracks = self.warmup, self.scout.tracks
        phase = "settling" if warmup.settling else "adapting" if tracks.finished else "searching"
        return {
            "phase": "sampling" if warmup.finished else phase,
            "generations": warmup.generations,
            "cut": warmup.cut and not warmup.stable,
            "best_log_posterior": warmup.best,
            "automatic": self.plan.automatic,
            "temperatures": self.options.temperatures,
            **self.scout.findings(),
        }

    def doubts(self) -> Doubts:
        """What the family sees wrong in the cold chains as they stand. The draws are unchanged."""
        random = self.random
        with self._own_generator(), explained("inspecting the fit"):
            cold = self.society.rows(self.ladder.rows(self.order)[0])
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

    def restore(self, state: dict[str, Any]) -> None:
        self.random = state["random"]
        state = place(state, self.options.device)
        if state["heat"][0] != self.options.temperatures:
            self._heat(*state["heat"])
        self.scout.tracks = Tracks(**state["scout"])
        self.society = Society(
            {n: self.society[n].like(*state["society"][n]) for n in self.society}
        )
        self.clock, self.order, self.ladder.tuned = state["clock"], state["order"], state["ladder"]
        parts = [part for move in self.plan.moves for part in move.parts()]
        for part, tuned in zip(parts, state["moves"], strict=True):
            part.tuned = tuned
        if self.emulation:
            self.emulation.restore(dict(state["emulation"]))
            self.emulation.completed(state["rates"])
        self.evolver.set_rates(state["rates"])
        self.warmup = Warmup(**state["warmup"])
        self.generations, self.grown_at = state["generations"], state["grown_at"]
        self.scored = state.get("scored")
        self.stepper.reset()
        self.mark()


def _seeded(options: Options) -> dict[str, Tensor]:
    # Mixing the seed keeps runs independent of data simulated with the same number.
    device = options.device
    mixed = int(np.random.SeedSequence([0x5A35A, options.rank, options.seed]).generate_state(1)[0])
    states = {"cpu": torch.Generator().manual_seed(mixed).get_state()}
    if device.type == "cuda":
        states["cuda"] = torch.Generator(device).manual_seed(mixed).get_state()
    return states
