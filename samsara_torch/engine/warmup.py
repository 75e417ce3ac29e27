"""Warm-up: search for the modes, adapt in rounds until the chains agree, then let them settle.

`Warmup.advance` is the body of the loop, which the run calls until it has finished, so that it can
be checkpointed and interrupted in between. The loop is bounded: the searches by `warmup.searches`,
the rounds by `warmup.max_generations`, and both by the time given to `limit`. No draw from warm-up
enters an estimate.
"""

import logging
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from samsara_torch.engine.ensemble import Ensemble
from samsara_torch.engine.escalation import ladder_for
from samsara_torch.engine.faults import explain, explained
from samsara_torch.engine.mode_search import ModeSearch, SearchProgress
from samsara_torch.engine.options import BLOCK
from samsara_torch.engine.round_log import RoundLog
from samsara_torch.engine.rounds import Rounds
from samsara_torch.model.deadline import until
from samsara_torch.model.placement import place
from samsara_torch.model.state import Fault
from samsara_torch.proposals.balance import balanced_rates
from samsara_torch.proposals.base import Birth

_THIN = 5
"""Warm-up looks at one generation in five, whatever is stored later. Nearer ones are much alike."""
_FEWEST_TRIES = 50
"""Proposals that a move must make in a round for its acceptance to count as measured."""
_OVERTIME = 0.1
"""The share of warm-up's time limit that is added for the last round, and again for settling."""
_LEAST_OVERTIME = 0.5
"""A floor under that, in seconds: enough for a small problem to run a whole block."""

log = logging.getLogger("samsara_torch")


class Warmup:
    """Prepares `ensemble` for sampling. Without `searching`, the chains keep their starts."""

    def __init__(self, ensemble: Ensemble, searching: bool) -> None:
        self.ensemble = ensemble
        self.search = ModeSearch(ensemble.plan, ensemble.options, searching)
        self.rounds, self.round_log = Rounds.begin(ensemble.options), RoundLog()
        self.acceptance: dict[str, float] = {}  # as last measured, by `Move.key`
        self.best = -math.inf  # the highest log-posterior seen
        self.deadline, self.overtime = math.inf, 0.0

    def advance(self) -> int:
        """One batch of searches or one block of generations. Returns its number of proposals."""
        self._keep_to_deadline()
        if self.rounds.finished:
            return 0
        with self.ensemble.own_generator():
            if not (self.search.progress.finished or self.rounds.cut):
                return self._search()
            events = self._run_block()
            if self.rounds.is_over and not self.rounds.settling:
                self._adapt()
            return events

    def _search(self) -> int:
        """One batch of searches. After the last, the moves learn from what was found."""
        ensemble, plan = self.ensemble, self.ensemble.plan
        with explained("searching"), self._until_deadline():
            beta = ensemble.ladder.beta(ensemble.order)
            ensemble.society, events = self.search.run(ensemble.society, beta)
            ensemble.fit_slots()
            state = ensemble.begin().state
            ensemble.score(state.society, state.log_prior, state.cache["total"])
            self.best = float((state.log_prior + state.cache["total"]).max())
            if self.search.progress.finished or time.monotonic() >= self.deadline:
                plan.adapt({}, state)
                ensemble.fit_slots()
                self._balance_rates()
                if plan.is_thorough():
                    self.rounds.shorten(ensemble.options)
        return events

    def _run_block(self) -> int:
        """Run up to one block of the present round, and add it to the round's log."""
        ensemble, rounds = self.ensemble, self.rounds
        first = rounds.generations
        generations = range(first, min(first + BLOCK, rounds.end))
        emulation = None if rounds.settling else ensemble.emulation
        ensemble.plan.listen(emulation.note_calls if emulation else None)
        with until(self.deadline + self.overtime * (1 + rounds.settling)):
            result = ensemble.run(generations, _THIN, tuning=not rounds.settling)
        ensemble.plan.listen(None)
        if result.length < len(generations):
            rounds.hurry(result.length)
        rounds.generations += result.length
        last, cold = result.records[-1], [ensemble.cold_rows(order) for order in result.orders]
        self.best = max(self.best, float((last.log_prior + last.log_likelihood).max()))
        if emulation:
            with explained("adapting"):
                emulation.learn(ensemble.society, last.log_likelihood[cold[-1]], result.tally)
        self.round_log.add_counts(result)
        if not rounds.settling:
            self.round_log.add_draws(ensemble.exact, result, cold, rounds)
        if rounds.is_over:
            ensemble.fit_slots(self.round_log.peaks)
        if rounds.finished:
            ensemble.ladder.reset()
        return max(result.length * ensemble.society.size, int(result.tally.sum()))

    def _adapt(self) -> None:
        """End a round: judge it and plan the next, then tune the moves, rates and temperatures."""
        ensemble, rounds, ended = self.ensemble, self.rounds, self.round_log
        plan, options, emulation = ensemble.plan, ensemble.options, ensemble.emulation
        self.round_log = RoundLog()
        with explained("adapting"), self._until_deadline():
            state = ensemble.begin().state
            self._measure_acceptance(ended)
            samples = ended.samples(ensemble.model, (rounds.end - rounds.start) / _THIN)
            ended.judge(ensemble.model, rounds)
            rounds.next(options, keep_adapting=emulation is not None and emulation.learning)
            plan.adapt(place(samples, options.device, options.dtype), state)
            if emulation:
                emulation.end_round(rounds, ensemble.society)
            if self.search.active and not rounds.settling:
                ensemble.society = self.search.restart_lagging(state)
            ensemble.fit_slots(ended.peaks)
            self._balance_rates()
            ensemble.ladder.adapt()
            if heated := ladder_for(plan, options, rounds, ensemble.society):
                rungs = heated.temperatures
                ensemble.add_ladder(rungs, heated.hottest)
                ensemble.fit_slots(ended.peaks)
                log.info("The chains mix slowly, so each gets a ladder of %d temperatures.", rungs)
            ensemble.ladder.reset()

    def _measure_acceptance(self, ended: RoundLog) -> None:
        ensemble, tally = self.ensemble, torch.as_tensor(ended.tally).tolist()
        for move, (rejected, accepted) in zip(ensemble.plan.moves, tally, strict=False):
            # Under fixed_birth all births are accepted, which says nothing about them.
            telling = ensemble.options.rates != "fixed_birth" or not isinstance(move, Birth)
            if telling and rejected + accepted >= _FEWEST_TRIES:
                self.acceptance[move.key] = accepted / (rejected + accepted)

    def _balance_rates(self) -> None:
        ensemble, society, plan = self.ensemble, self.ensemble.society, self.ensemble.plan
        counts = {name: float(society[name].count.double().mean()) for name in society}
        easy = self.rounds.agreed and ensemble.options.temperatures == 1
        plan.set_repeats(counts)
        ensemble.set_rates(balanced_rates(plan, counts, self.acceptance, easy, self.rounds.at_cap))

    def limit(self, seconds: float) -> None:
        """Cut warm-up short if it is still going `seconds` from now."""
        self.deadline = time.monotonic() + seconds
        self.overtime = max(_LEAST_OVERTIME, _OVERTIME * seconds)

    def _keep_to_deadline(self) -> None:
        """Past the deadline, allow a block to adapt and one to settle. Past the overtime, none."""
        late = time.monotonic() - self.deadline
        if late >= 2 * self.overtime:
            self.rounds.abandon()
            self.ensemble.ladder.reset()
        elif late >= 0 and not self.rounds.cut:
            self.rounds.hurry(0 if self.rounds.settling else BLOCK)

    @contextmanager
    def _until_deadline(self) -> Iterator[None]:
        """Searches in here end at the deadline, and a model that fails in one is shown where."""
        try:
            with until(self.deadline, self.overtime):
                yield
        except Fault as fault:
            model, chains = self.ensemble.model, self.ensemble.options.chains
            explain(model, fault.society, range(fault.society.size), chains, fault.__cause__)

    @property
    def generations(self) -> int:
        return self.rounds.generations

    def findings(self) -> dict[str, Any]:
        """What it has found and done, for the progress bar, the verdict and the summary."""
        rounds, searched = self.rounds, self.search.progress.finished
        phase = "settling" if rounds.settling else "adapting" if searched else "searching"
        return {
            "phase": "sampling" if rounds.finished else phase,
            "generations": rounds.generations,
            "cut": rounds.cut and not rounds.stable,
            "best_log_posterior": self.best,
            "automatic": self.ensemble.plan.automatic,
            "temperatures": self.ensemble.options.temperatures,
            **self.search.findings(),
        }

    def state(self) -> dict[str, Any]:
        """For a checkpoint. The parts replace their fields and never write into them."""
        return {
            "search": dict(vars(self.search.progress)),
            "rounds": dict(vars(self.rounds)),
            "round_log": dict(vars(self.round_log)),
            "acceptance": dict(self.acceptance),
            "best": self.best,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.search.progress = SearchProgress(**state["search"])
        self.rounds, self.round_log = Rounds(**state["rounds"]), RoundLog(**state["round_log"])
        self.acceptance, self.best = dict(state["acceptance"]), state["best"]
