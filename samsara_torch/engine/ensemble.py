"""The chains of one model between blocks, with all that it takes to run a block of them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from samsara_torch.engine.blocks import Batch, BlockResult, run_block
from samsara_torch.engine.capacity import keep_freed_memory, require_memory, with_room
from samsara_torch.engine.chains import Chains
from samsara_torch.engine.clocks import ByRate, InTurn
from samsara_torch.engine.comparison import compare
from samsara_torch.engine.defaults import wants_torch_threads
from samsara_torch.engine.emulation import Emulation
from samsara_torch.engine.evolver import Evolver
from samsara_torch.engine.faults import explained
from samsara_torch.engine.graphs import tuned_copy
from samsara_torch.engine.numerics import pinned, unvalidated
from samsara_torch.engine.options import Options
from samsara_torch.engine.precision import require_precision
from samsara_torch.engine.rates import RATES
from samsara_torch.engine.start import Start, starting_society
from samsara_torch.engine.stepper import Stepper
from samsara_torch.engine.tempering import Ladder
from samsara_torch.model.memory import limited
from samsara_torch.model.model import Model
from samsara_torch.model.placement import place
from samsara_torch.model.randomness import borrowed
from samsara_torch.model.society import Society
from samsara_torch.native import routines, threads
from samsara_torch.proposals.base import Birth, Mutation
from samsara_torch.proposals.plan import Choice, make_plan

_SEED_SALT = 0x5A35A
"""Mixed into the seed, so that a run is independent of data simulated with the same number."""


class Ensemble:
    """The chains, their moves and their ladders, on the run's device.

    It has a generator state of its own, so the caller's is left as it was.
    """

    evolver_class = Evolver

    def __init__(
        self,
        model: Model,
        options: Options,
        birth: Choice[Birth],
        mutation: Choice[Mutation],
        start: Start,
    ) -> None:
        self.options = options
        if options.temperatures > 1 or options.beta < 1:
            model = model.heated()
        require_precision(model, options.dtype)
        require_memory(model, {n: s.count.minimum + 2 for n, s in model.species.items()}, options)
        keep_freed_memory()
        self.random = _seeded(options)
        self.compiled: routines.Made | None = None if options.compile is False else {}
        self.in_torch = False
        with self.own_generator(), explained("setting up"):
            self.in_torch = wants_torch_threads(model, options)
            plan = make_plan(model, birth, mutation, options.temperatures > 1)
            society = starting_society(model, options.chains * options.temperatures, start)
        rule = RATES[options.rates]()
        plan.tabled = rule.tabled
        self.exact = model  # in double precision, on the CPU
        self.plan = place(plan, options.device, options.dtype)
        self.model = self.plan.model
        suits = Emulation.suits(self.plan, options)
        self.emulation = Emulation(self.plan, options.call_seconds) if suits else None
        takes_turns = options.species_order == "turn"
        clock = InTurn(len(model.species), options.span) if takes_turns else ByRate()
        self.evolver = self.evolver_class(self.plan, rule, clock, options.temperatures)
        self._arrange(options)
        self.set_rates(self.evolver.schedule.rates)
        self.society = society.to(options.device, options.dtype)
        self.fit_slots()
        self.scored: dict[str, Any] | None = None

    def _arrange(self, options: Options) -> None:
        """Lay out one row for each chain and temperature of `options`."""
        self.options, rows = options, options.chains * options.temperatures
        self.evolver.ladder = options.temperatures
        like = torch.zeros(rows, device=options.device, dtype=options.dtype)
        self.ladder = Ladder(
            options.temperatures, options.chains, options.beta, options.hottest, like
        )
        self.order, self.clock = self.ladder.start(), self.evolver.clock.start(like)
        self.stepper = Stepper(self.evolver, options)

    def add_ladder(self, temperatures: int, hottest: float) -> None:
        """Give each untempered chain a ladder, whose rungs all start where the chain is."""
        self.model.likelihood = self.model.likelihood.heated()
        self._arrange(replace(self.options, temperatures=temperatures, hottest=hottest))
        self.society = Society.concatenated([self.society] * temperatures)

    def set_rates(self, rates: list[float]) -> None:
        """The rate of each move. Those of the emulator's moves follow from the others."""
        self.evolver.schedule.set_rates(
            self.emulation.completed(rates) if self.emulation else rates
        )
        self.stepper.reset()

    def fit_slots(self, peaks: dict[str, int] | None = None) -> None:
        """Resize the society for its present counts, for `peaks`, and for what the moves need."""
        society = self.society
        most = {n: max((peaks or {}).get(n, 0), int(society[n].count.max())) for n in society}
        self.society = with_room(self.model, society, most, self.options, self.plan.room())
        self.stepper.reset()

    @contextmanager
    def own_generator(self) -> Iterator[None]:
        """Everything that evaluates the model or draws a random number runs in here."""
        device = self.options.device
        with (
            borrowed(device),
            pinned(device),
            unvalidated(),
            limited(),
            torch.inference_mode(),
            routines.using(self.compiled),
            threads.sharing(self.options.cores if device.type == "cpu" else 1, self.in_torch),
        ):
            torch.set_rng_state(self.random["cpu"])
            if device.type == "cuda":
                torch.cuda.set_rng_state(self.random["cuda"], device)
            yield
            self.random = {"cpu": torch.get_rng_state()}
            if device.type == "cuda":
                self.random["cuda"] = torch.cuda.get_rng_state(device)

    def _batch(self) -> Batch:
        return Batch(self.society, self.clock, self.order, self.ladder)

    def begin(self) -> Chains:
        """The chains as they are now, evaluated afresh."""
        return self._batch().begin(self.stepper)

    def cold_rows(self, order: Tensor) -> Tensor:
        """The row [C] of each ladder that samples the posterior, given the ladders' `order`."""
        return self.ladder.rows(order)[0]

    def run(self, generations: range, thin: int, tuning: bool) -> BlockResult:
        """One block, of which each `thin`-th generation is kept."""
        self.stepper.prepare(self.begin, tuning)
        result = run_block(self._batch(), self.stepper, self.options, generations, thin)
        if routines.in_use():
            with explained("comparing compiled code with torch"):
                compare(self.exact.likelihood, result.records, result.fresh)
        batch = result.batch
        self.society, self.clock = batch.society, batch.clock
        self.order, self.ladder = batch.order, batch.ladder
        start = result.records[0]  # evaluated afresh, so no rounding has built up in it
        self.score(start.society, start.log_prior, start.log_likelihood)
        return result

    def score(self, society: Society, log_prior: Tensor, log_likelihood: Tensor) -> None:
        """Keep states with the model's values [B] at them, for a resume to check its model on."""
        self.scored = {"society": _arrays(society), "prior": log_prior, "total": log_likelihood}

    def state(self) -> dict[str, Any]:
        """What `restore` needs. Later blocks do not write to it."""
        return {
            "random": self.random,
            "society": _arrays(self.society),
            "clock": self.clock,
            "order": self.order,
            "rates": self.evolver.schedule.rates,
            "ladder": dict(self.ladder.tuned),
            "moves": [
                tuned_copy(x) if self.stepper.replays else dict(x.tuned) for x in self.plan.parts
            ],
            "emulation": dict(self.emulation.tuned) if self.emulation else None,
            "heat": [self.options.temperatures, self.options.hottest],
            "scored": self.scored,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.random = state["random"]  # which stays on the host
        state = place(state, self.options.device)
        if state["heat"][0] != self.options.temperatures:
            self.add_ladder(*state["heat"])
        self.society = Society(
            {name: self.society[name].like(*state["society"][name]) for name in self.society}
        )
        self.clock, self.order, self.ladder.tuned = state["clock"], state["order"], state["ladder"]
        for part, tuned in zip(self.plan.parts, state["moves"], strict=True):
            part.tuned = dict(tuned)
        if self.emulation:
            self.emulation.restore(dict(state["emulation"]))
            self.emulation.completed(state["rates"])
        self.evolver.schedule.set_rates(state["rates"])
        self.scored = state["scored"]
        self.stepper.reset()


def _arrays(society: Society) -> dict[str, list[Tensor]]:
    return {name: [p.values, p.alive] for name, p in society.populations.items()}


def _seeded(options: Options) -> dict[str, Tensor]:
    sequence = np.random.SeedSequence([_SEED_SALT, options.rank, options.seed])
    seed = int(sequence.generate_state(1)[0])
    states = {"cpu": torch.Generator().manual_seed(seed).get_state()}
    if options.device.type == "cuda":
        states["cuda"] = torch.Generator(options.device).manual_seed(seed).get_state()
    return states
