"""When a run trains an emulator of a dear likelihood, on which calls, and how much it is used."""

import math
from typing import Any

import torch
from torch import Tensor

from samsara_torch.engine.cost import CHEAP, VERY_DEAR, price
from samsara_torch.engine.emulator_moves import DelayedAcceptance, EmulatorSwap
from samsara_torch.engine.options import Options
from samsara_torch.engine.warmup import Warmup
from samsara_torch.model.family import Family
from samsara_torch.model.likelihood import keeps_only_values
from samsara_torch.model.society import Society
from samsara_torch.proposals import emulator_fit
from samsara_torch.proposals.emulator import Emulated
from samsara_torch.proposals.plan import Plan

_FEWEST_CALLS, _MOST_CALLS = 2000, 2**15
"""That are trained on."""
_CALLS_PER_STEP, _MOST_STEPS = {False: 5, True: 2}, 400
"""Of training, by whether calls are of the dearest class; and its most steps in a block."""
_TRAINED = 9000
"""Steps of training that warm-up waits for, unless calls are of the dearest class."""
_MOST_INDIVIDUALS = 40
"""In a society, on average. More would take too many calls to learn."""
_PATIENCE = 600
"""Generations in which chains with merely dear calls may agree by themselves."""
_STEPS = {False: (25, 8), True: (200, 100)}
"""At most in a rehearsal, and of the understudies in an event. Unless calls are of the dearest
class, more would cost what they save."""
_HOPELESS = 8
"""Blocks in a row in which even the shortest rehearsals fail, after which there are no more."""
_TRAINING_RATE, _RATE = 1.5, 0.4
"""Times that of the other moves together. The emulator's moves give the most varied calls to learn
from. Afterwards most calls go to plain steps, or a chain that strays to where the emulator is poor
would stay there for long."""
_SWAPS, _USEFUL_SWAPS = (0.2, 0.7), 0.2
"""The least and most of that rate that goes to understudies, and the acceptance that earns all."""
_DOUBTED = 8
"""Per chain: the understudies whose likelihood is called for after a block, only to learn from."""
_RISE, _DEEPEST = 10, 100
"""In nats: a rise of the chains, beyond their spread, that makes the past useless; and how far
below them values are told apart."""


class Emulation:
    """Adds two moves to `plan`, which have no share of the time until the emulator has learned.

    `tuned` is checkpointed, and its entries are replaced, never written to.
    """

    def __init__(self, plan: Plan, call_seconds: float) -> None:
        self.model, self.dearest = plan.model, price(call_seconds) == VERY_DEAR
        species, (own, theirs) = plan.mutations[-1].species, _STEPS[self.dearest]
        self.delayed = DelayedAcceptance(plan, own).bind(self.model, species)
        self.walk = self.delayed.move
        self.swap = EmulatorSwap(self.walk, theirs).bind(self.model, species)
        self.places = [plan.moves.index(move) for move in self.walk.moves]
        self.varying, self.first = list(plan.births), len(plan.moves)
        plan.mutations += [self.delayed, self.swap]
        self.fresh: list[tuple[Society, Tensor]] = []
        self.restore({"failures": 0, "swapped": 0.0})

    @staticmethod
    def suits(plan: Plan, options: Options) -> bool:
        """A user's or a family's own move might read the likelihood, and be misled."""
        model = plan.model
        return (
            options.emulate
            and options.cores == 1
            and price(options.call_seconds) != CHEAP
            and not plan.tabled
            and options.species_order == "rate"
            and keeps_only_values(model.likelihood)
            and type(model.family) is Family
            and all(move.automatic for move in plan.moves)
        )

    def restore(self, tuned: dict[str, Any]) -> None:
        self.tuned = tuned
        # These limits are frozen with the rest, so neither move ever depends on the slots.
        self.walk.most = tuned.get("most", {})
        if "most" in tuned:
            self.walk.model.likelihood = Emulated(self.model, tuned["fit"], tuned["most"])

    @property
    def learning(self) -> bool:
        """Whether it has begun, and warm-up should go on for its sake."""
        return "fit" in self.tuned and not self.dearest and self.tuned["fit"]["steps"] < _TRAINED

    def completed(self, rates: list[float]) -> list[float]:
        """The plan's `rates` with those of its two moves, whose steps follow the others'."""
        tuned, own = self.tuned, [rates[i] for i in self.places]
        self.walk.rates = own
        rate = (_TRAINING_RATE if "calls" in tuned else _RATE) * sum(own) * ("most" in tuned)
        share = min(_SWAPS[1], max(_SWAPS[0], tuned["swapped"] / _USEFUL_SWAPS))
        return [*rates[: self.first], rate * (1 - share), rate * share]

    def witness(self, society: Society, total: Tensor, called: Tensor) -> None:
        """Note the log-likelihood `total` [C] of the `called` [C] societies, in warm-up."""
        if self.tuned["failures"] < _HOPELESS:
            self.fresh.append((society, total.masked_fill(~called, math.nan)))

    def learn(self, society: Society, present: Tensor, tally: Tensor) -> None:
        """After a block of warm-up, at whose end the cold chains have log-likelihoods `present`."""
        fresh, self.fresh, tuned = self.fresh, [], self.tuned
        walks, swaps = tally[self.first :][:2]  # rejections and acceptances of each
        if walks.any():
            tuned["failures"] = (tuned["failures"] + 1) * self.delayed.tune(walks.sum(), walks[1])
        tuned["swapped"] = int(swaps[1]) / max(1, int(swaps.sum()))
        if not fresh or tuned["failures"] >= _HOPELESS:
            return
        level, spread = float(present.median()), float(present.std(correction=0))
        if level > tuned.get("level", -math.inf) + _RISE + spread:
            tuned |= {"level": level, "stale": True}
            tuned.pop("calls", None)
        calls = len(fresh) * society.size
        if "most" in tuned:
            cast = self.swap.auxiliary(society)
            doubt = emulator_fit.doubt(self.model, tuned["fit"], cast)
            cast = cast.rows(doubt.topk(min(_DOUBTED * society.size, cast.size)).indices)
            fresh.append((cast, self.model.likelihood(cast)))
        self._remember(fresh)
        if "fit" in tuned:
            self._train(society, calls)
            self.restore(tuned)

    def _remember(self, fresh: list[tuple[Society, Tensor]]) -> None:
        """The calls are kept as tensors, so that a checkpoint holds them."""
        known = [self._calls(fresh[0][0])] if "calls" in self.tuned else []
        societies, totals = zip(*known, *fresh, strict=True)
        joined = torch.cat(totals)
        self._keep(Society.concatenated(societies), joined, (joined < math.inf).nonzero()[:, 0])

    def _keep(self, societies: Society, totals: Tensor, rows: Tensor) -> None:
        rows = rows if "fit" in self.tuned else rows[-_MOST_CALLS:]
        arrays = {name: [p.values, p.alive] for name, p in societies.rows(rows).populations.items()}
        self.tuned["calls"] = {"societies": arrays, "totals": totals[rows]}

    def _calls(self, like: Society) -> tuple[Society, Tensor]:
        kept = self.tuned["calls"]
        return Society({n: like[n].like(*kept["societies"][n]) for n in like}), kept["totals"]

    def _train(self, like: Society, calls: int) -> None:
        """For as long as so many new `calls` are worth. Those that teach least are forgotten."""
        tuned, (societies, totals) = self.tuned, self._calls(like)
        if len(totals) < _FEWEST_CALLS:
            return
        if tuned.pop("stale", False):
            near = (totals >= totals.median()).nonzero()[:, 0]
            tuned["fit"] = emulator_fit.begin(self.model, societies.rows(near))
        # A failure is learned as a poor fit, and a hopeless fit as no worse than that.
        target = (totals - tuned["level"]).clamp(min=-_DEEPEST)
        steps = min(_MOST_STEPS, calls // _CALLS_PER_STEP[self.dearest])
        tuned["fit"], worth = emulator_fit.train(self.model, tuned["fit"], societies, target, steps)
        if len(totals) > _MOST_CALLS:
            self._keep(societies, totals, torch.multinomial(worth, _MOST_CALLS))

    def end_round(self, warmup: Warmup, society: Society) -> None:
        """Begin if it is time to, or give up; and once warm-up settles, forget the calls."""
        tuned = self.tuned
        if tuned["failures"] >= _HOPELESS:
            self.swap.tuned = {}
            self.restore({"failures": _HOPELESS, "swapped": 0.0})
        if "calls" not in self.tuned:
            return
        individuals = sum(society[n].count.double().mean() for n in society)
        slow = warmup.generations >= _PATIENCE and not warmup.agreed
        if "fit" not in tuned and (slow or self.dearest) and individuals <= _MOST_INDIVIDUALS:
            self._train(society, len(tuned["calls"]["totals"]))
        if "fit" in tuned:
            seen, most = self._calls(society)[0], tuned.get("most", {})
            tuned["most"] = {
                name: max(int(seen[name].count.max()), most.get(name, 0)) for name in self.varying
            }
        if warmup.settling:
            del tuned["calls"]
            if "fit" in tuned:
                tuned["fit"] = {key: tuned["fit"][key] for key in ("scale", "network", "steps")}
        self.restore(tuned)
