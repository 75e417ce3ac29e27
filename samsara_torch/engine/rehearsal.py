"""Many steps on an emulator of a dear likelihood, and one call to accept where they end.

The steps are the run's own, in an order that reads the same backwards. Together they are reversible
for the emulated posterior, so the ratio of the proposal's densities is the inverse ratio of that
posterior. A poor emulator costs time, and never accuracy.
"""

import copy
import math
from typing import Any

import torch
from torch import Tensor

from samsara_torch.engine.clocks import ByRate
from samsara_torch.engine.cost import CHEAP, VERY_DEAR, price
from samsara_torch.engine.evolver import Evolver
from samsara_torch.engine.options import Options
from samsara_torch.engine.rates import RATES
from samsara_torch.engine.warmup import Warmup
from samsara_torch.model.family import Family
from samsara_torch.model.likelihood import Cache, Likelihood, keeps_only_values
from samsara_torch.model.model import Model
from samsara_torch.model.society import Edit, Society
from samsara_torch.model.state import State
from samsara_torch.proposals import emulator, emulator_fit
from samsara_torch.proposals.base import Leap, Leapt, Sweep
from samsara_torch.proposals.plan import Plan

_FEWEST_CALLS, _MOST_CALLS = 2000, 2**15
"""That are trained on."""
_CALLS_PER_STEP, _MOST_STEPS = 8, 400
"""Of training, which so costs about half a millisecond a call; and its most steps in a block."""
_MOST_INDIVIDUALS = 40
"""In a society, on average. More would take too many calls to learn."""
_PATIENCE = 600
"""Generations in which chains with merely dear calls may agree by themselves."""
_SHORTEST, _LONGEST = 3.0, {False: 25.0, True: 200.0}
"""Steps in a rehearsal. Unless calls are of the dearest class, more would cost what they save."""
_ACCEPTANCE, _GAIN = 0.4, 3
"""That the length is tuned to, and the tuning's pace."""
_HOPELESS = 8
"""Blocks in a row in which even the shortest rehearsals fail, after which there are no more."""
_TRAINING_RATE, _RATE = 4.0, 0.6
"""Times that of the other moves together. Rehearsals give the most varied calls to learn from.
Afterwards most calls go to plain steps, or a chain that strays to where the emulator is poor would
stay there for long."""
_RISE, _DEEPEST = 10, 100
"""In nats: a rise of the chains, beyond their spread, that makes the past useless; and how far
below them values are told apart."""


class Emulated(Likelihood):
    """The network of `fit`, and zero beyond the counts in `most`."""

    def __init__(self, model: Model, tuned: dict[str, Any]) -> None:
        dtype = next(iter(model.species.values())).spread.dtype
        self.model, self.scale, self.most = model, tuned["fit"]["scale"], tuned["most"]
        self.layers = emulator.layers({n: x.to(dtype) for n, x in tuned["fit"]["network"].items()})

    def __call__(self, society: Society) -> Tensor:
        found = emulator.features(self.model, society)
        total = emulator.emulate(self.layers, self.scale, found, society)
        for name, most in self.most.items():
            total = total.masked_fill(society[name].count > most, -math.inf)
        return total.nan_to_num(-math.inf, -math.inf, -math.inf)

    def change(
        self, old: Society, cache: Cache, edit: Edit, new: Society, active: Tensor
    ) -> tuple[Tensor, Cache]:
        total = self(new)  # picking out the active rows would cost more than it saves
        return total - cache["total"], {"total": total}


class Rehearsal(Leap):
    """Walks with the simple moves of `plan`. It has no share of the time until it has learned."""

    traceable = False
    automatic = True
    seldom_accepted = True

    def __init__(self, plan: Plan, call_seconds: float) -> None:
        super().__init__()
        self.dearest = price(call_seconds) == VERY_DEAR
        simple = [move for move in plan.mutations if not isinstance(move, Leap | Sweep)]
        self.inner = Plan(copy.copy(plan.model), plan.births, simple, tabled=False)

    @staticmethod
    def suits(plan: Plan, options: Options) -> bool:
        """A user's or a family's own move might read the likelihood, and be misled."""
        model = plan.model
        return (
            options.emulate
            and price(options.call_seconds) != CHEAP
            and not plan.tabled
            and options.species_order == "rate"
            and keeps_only_values(model.likelihood)
            and type(model.family) is Family
            and all(move.automatic for move in plan.moves)
        )

    def setup(self) -> None:
        self.tuned = {"length": _SHORTEST, "failures": 0}
        self.fresh: list[tuple[Society, Tensor]] = []
        self.evolver = Evolver(self.inner, RATES["constant"](), ByRate())

    def room(self) -> dict[str, int]:
        return {name: most + 1 for name, most in self.tuned.get("most", {}).items()}

    def share(self, rates: list[float], plan: Plan) -> float:
        """Its rate beside the others' `rates`, which its own steps follow."""
        by_move = dict(zip(map(id, plan.moves), rates, strict=True))
        self.tuned["rates"] = [by_move[id(move)] for move in self.inner.moves]
        factor = _TRAINING_RATE if "calls" in self.tuned else _RATE
        return factor * sum(self.tuned["rates"]) * ("most" in self.tuned)

    def leap(self, state: State, tuning: Tensor | None = None) -> Leapt:
        evolver, half = self.evolver, int(self.tuned["length"] / 2)
        evolver.model.likelihood = Emulated(self.model, self.tuned)
        evolver.set_rates(self.tuned["rates"])
        first = int(torch.randint(2**20, (), device="cpu"))  # so that short ones leave no move out
        order = [evolver.schedule(first + i)[0] for i in range(half + 1)]
        before, after = evolver.walk(state.society, state.beta, order[:0:-1] + order)
        log_ratio = before.log_posterior - after.log_posterior
        return Leapt(after.society, log_ratio.nan_to_num(-math.inf, -math.inf, -math.inf))

    def witness(self, society: Society, total: Tensor, called: Tensor) -> None:
        """Note the log-likelihood `total` [C] of the `called` [C] societies, in warm-up."""
        if self.tuned["failures"] < _HOPELESS:
            self.fresh.append((society, total.masked_fill(~called, math.nan)))

    def learn(self, present: Tensor, rejected: int, accepted: int) -> None:
        """After a block of warm-up, at whose end the cold chains have log-likelihoods `present`."""
        fresh, self.fresh, tuned = self.fresh, [], self.tuned
        if rejected + accepted:
            surplus = accepted / (rejected + accepted) - _ACCEPTANCE
            length = tuned["length"] * math.exp(_GAIN * surplus)
            tuned["failures"] = (tuned["failures"] + 1) * (length < _SHORTEST)
            tuned["length"] = min(max(length, _SHORTEST), _LONGEST[self.dearest])
        if not fresh or tuned["failures"] >= _HOPELESS:
            return
        level, spread = float(present.median()), float(present.std(correction=0))
        if level > tuned.get("level", -math.inf) + _RISE + spread:
            tuned |= {"level": level, "stale": True}
            tuned.pop("calls", None)
        self._remember(fresh)
        if "fit" in tuned:
            self._train(fresh[0][0], len(fresh) * fresh[0][0].size)

    def _remember(self, fresh: list[tuple[Society, Tensor]]) -> None:
        """The calls are kept as tensors, so that a checkpoint holds them."""
        known = [self._calls(fresh[0][0])] if "calls" in self.tuned else []
        societies, totals = zip(*known, *fresh, strict=True)
        joined = torch.cat(totals)
        rows = (joined < math.inf).nonzero()[-_MOST_CALLS:, 0]
        populations = Society.concatenated(societies).rows(rows).populations
        arrays = {name: [p.values, p.alive] for name, p in populations.items()}
        self.tuned["calls"] = {"societies": arrays, "totals": joined[rows]}

    def _calls(self, like: Society) -> tuple[Society, Tensor]:
        kept = self.tuned["calls"]
        return Society({n: like[n].like(*kept["societies"][n]) for n in like}), kept["totals"]

    def _train(self, like: Society, calls: int) -> None:
        """For as long as so many new `calls` are worth."""
        tuned, (societies, totals) = self.tuned, self._calls(like)
        if len(totals) < _FEWEST_CALLS:
            return
        if tuned.pop("stale", False):
            near = (totals >= totals.median()).nonzero()[:, 0]
            tuned["fit"] = emulator_fit.begin(self.model, societies.rows(near))
        # A failure is learned as a poor fit, and a hopeless fit as no worse than that.
        target = (totals - tuned["level"]).clamp(min=-_DEEPEST)
        steps = min(_MOST_STEPS, calls // _CALLS_PER_STEP)
        tuned["fit"] = emulator_fit.train(self.model, tuned["fit"], societies, target, steps)

    def end_round(self, warmup: Warmup, society: Society) -> None:
        """Begin if it is time to, or give up; and once warm-up settles, forget the calls."""
        if self.tuned["failures"] >= _HOPELESS:
            self.tuned = {"length": _SHORTEST, "failures": _HOPELESS}
        if "calls" not in self.tuned:
            return
        tuned, individuals = self.tuned, sum(society[n].count.double().mean() for n in society)
        slow = warmup.generations >= _PATIENCE and not warmup.agreed
        if "fit" not in tuned and (slow or self.dearest) and individuals <= _MOST_INDIVIDUALS:
            self._train(society, len(tuned["calls"]["totals"]))
        if "fit" in tuned:
            # These limits are frozen with the rest, so a rehearsal never depends on the slots.
            seen = self._calls(society)[0]
            tuned["most"] = {name: int(seen[name].count.max()) for name in self.inner.births}
        if warmup.settling:
            del tuned["calls"]
            if "fit" in tuned:
                tuned["fit"] = {key: tuned["fit"][key] for key in ("scale", "network")}
