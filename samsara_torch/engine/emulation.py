"""When a run trains an emulator of an expensive likelihood, on which calls, and how it is used.

The emulator learns from the calls that warm-up makes anyway, and is frozen when warm-up settles.
Most events stay ordinary steps, which serve where the emulator is wrong. It is dropped if even the
shortest walks on it are seldom accepted.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from samsara_torch.engine.cost import CHEAP, EXPENSIVE, VERY_EXPENSIVE, cost_class
from samsara_torch.engine.emulator_moves import DelayedAcceptance, EmulatorSwap
from samsara_torch.engine.options import Options
from samsara_torch.engine.rounds import Rounds
from samsara_torch.model.family import Family
from samsara_torch.model.likelihood import keeps_only_values
from samsara_torch.model.society import Society
from samsara_torch.proposals import emulator_fit
from samsara_torch.proposals.emulator import Emulated
from samsara_torch.proposals.plan import Plan


class Effort(NamedTuple):
    """How much work on the emulator a class of calls is worth."""

    longest_walk: int  # the most steps of a `DelayedAcceptance`
    swap_steps: int  # the steps of the auxiliary chains in an `EmulatorSwap`
    calls_per_step: int  # new calls that earn one step of training
    wait_for_steps: int  # steps of training that warm-up goes on for


_EFFORT = {
    EXPENSIVE: Effort(longest_walk=25, swap_steps=8, calls_per_step=5, wait_for_steps=9000),
    VERY_EXPENSIVE: Effort(longest_walk=200, swap_steps=100, calls_per_step=2, wait_for_steps=0),
}
"""For merely expensive calls, longer walks would cost what they save. Very expensive ones are worth
more steps of every kind, but not more calls in warm-up."""
_FEWEST_CALLS = 2000
"""Training begins with this many calls. On fewer, the network would only memorise them."""
_MOST_CALLS = 2**15
"""The most calls that are kept for training, which bounds the memory and the checkpoint."""
_MOST_STEPS = 400
"""The most steps of training after one block, so that a block stays short."""
_MOST_INDIVIDUALS = 40
"""The largest mean count that is emulated. More would take too many calls to learn."""
_PATIENCE = 600
"""Generations in which chains with merely expensive calls may agree without an emulator."""
_HOPELESS = 8
"""Blocks in a row in which even the shortest walks fail, after which the emulator is dropped."""
_TRAINING_RATE = 1.5
"""The rate of its two moves in training, over that of all others. Their calls vary the most."""
_RATE = 0.4
"""The same afterwards. Without ordinary steps, a chain would stick where the emulator is poor."""
_FEWEST_SWAPS = 0.2
"""The least share of that rate for swaps, so that their acceptance is still measured."""
_MOST_SWAPS = 0.7
"""The largest, since only delayed acceptance serves where the emulator is right just locally."""
_USEFUL_SWAPS = 0.2
"""Between those bounds, the share of swaps is their acceptance over this."""
_QUERIES = 8
"""Per chain and block, the auxiliary states that are evaluated only to be learned from. They are
those where the emulator is least certain."""
_RISE = 10
"""Nats. If the chains rise by more than this and their spread, the earlier calls are useless."""
_DEEPEST = 100
"""Nats below the chains. Lower values, and failed calls, are all learned as this one."""


class Emulation:
    """Adds two moves to `plan`, which have no share of the time until the emulator has learned.

    `tuned` is checkpointed, and its entries are replaced, never written to:

    - `calls`: the societies and log-likelihoods to train on, until warm-up settles
    - `level`: the chains' typical log-likelihood, which is taken off the values that are learned
    - `fit`: the network, once training has begun; `stale` says that it must be begun again
    - `most`: the largest counts that it has seen, once it is in use
    - `failures` and `swapped`: how its two moves have fared
    """

    def __init__(self, plan: Plan, call_seconds: float) -> None:
        self.model, self.cost = plan.model, cost_class(call_seconds)
        self.effort, species = _EFFORT[self.cost], plan.mutations[-1].species
        self.delayed = DelayedAcceptance(plan, self.effort.longest_walk).bind(self.model, species)
        self.walk = self.delayed.move
        self.swap = EmulatorSwap(self.walk, self.effort.swap_steps).bind(self.model, species)
        self.walked = [plan.moves.index(move) for move in self.walk.moves]
        self.varying, self.first = list(plan.births), len(plan.moves)
        plan.mutations += [self.delayed, self.swap]
        self.fresh: list[tuple[Society, Tensor]] = []
        self.restore({"failures": 0, "swapped": 0.0})

    @staticmethod
    def suits(plan: Plan, options: Options) -> bool:
        """Only under the general moves: any other might read the likelihood, and be misled."""
        model = plan.model
        return (
            options.emulate
            and cost_class(options.call_seconds) != CHEAP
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
        """Whether training has begun, and warm-up should go on for its sake."""
        return "fit" in self.tuned and self.tuned["fit"]["steps"] < self.effort.wait_for_steps

    def completed(self, rates: list[float]) -> list[float]:
        """The plan's `rates` with those of its two moves, whose steps follow the others' rates."""
        tuned, self.walk.rates = self.tuned, [rates[i] for i in self.walked]
        rate = (_TRAINING_RATE if "calls" in tuned else _RATE) * sum(self.walk.rates)
        rate = rate if "most" in tuned else 0.0
        share = min(_MOST_SWAPS, max(_FEWEST_SWAPS, tuned["swapped"] / _USEFUL_SWAPS))
        return [*rates[: self.first], rate * (1 - share), rate * share]

    def note_calls(self, society: Society, total: Tensor, called: Tensor) -> None:
        """Keep the log-likelihood `total` [C] of the `called` [C] societies, in warm-up."""
        if self.tuned["failures"] < _HOPELESS:
            self.fresh.append((society, total.masked_fill(~called, math.nan)))

    def learn(self, society: Society, present: Tensor, tally: Tensor) -> None:
        """After a block of warm-up, at whose end the cold chains have log-likelihoods `present`."""
        fresh, self.fresh, tuned = self.fresh, [], self.tuned
        walks, swaps = tally[self.first :][:2]  # rejections and acceptances of each
        if walks.any():
            failed = self.delayed.tune(walks.sum(), walks[1])
            tuned["failures"] = tuned["failures"] + 1 if failed else 0
        tuned["swapped"] = int(swaps[1]) / max(1, int(swaps.sum()))
        if not fresh or tuned["failures"] >= _HOPELESS:
            return
        level, spread = float(present.median()), float(present.std(correction=0))
        if level > tuned.get("level", -math.inf) + _RISE + spread:
            tuned |= {"level": level, "stale": True}
            tuned.pop("calls", None)
        calls = len(fresh) * society.size
        if "most" in tuned:
            others = self.swap.auxiliary(society)
            uncertainty = emulator_fit.uncertainty(self.model, tuned["fit"], others)
            others = others.rows(uncertainty.topk(min(_QUERIES * society.size, others.size))[1])
            fresh.append((others, self.model.likelihood(others)))
        known = [self._calls(society)] if "calls" in tuned else []
        societies, totals = zip(*known, *fresh, strict=True)
        joined = torch.cat(totals)
        self._keep(Society.concatenated(societies), joined, (joined < math.inf).nonzero()[:, 0])
        if "fit" in tuned:
            self._train(society, calls)
            self.restore(tuned)

    def _keep(self, societies: Society, totals: Tensor, rows: Tensor) -> None:
        """Store some `rows` of the calls as plain tensors, so that a checkpoint holds them."""
        rows = rows if "fit" in self.tuned else rows[-_MOST_CALLS:]
        arrays = {name: [p.values, p.alive] for name, p in societies.rows(rows).populations.items()}
        self.tuned["calls"] = {"societies": arrays, "totals": totals[rows]}

    def _calls(self, like: Society) -> tuple[Society, Tensor]:
        kept = self.tuned["calls"]
        return Society({n: like[n].like(*kept["societies"][n]) for n in like}), kept["totals"]

    def _train(self, like: Society, calls: int) -> None:
        """Train in proportion to the number of new `calls`, and forget those that teach least."""
        tuned, (societies, totals) = self.tuned, self._calls(like)
        if len(totals) < _FEWEST_CALLS:
            return
        if tuned.pop("stale", False):
            near = (totals >= totals.median()).nonzero()[:, 0]
            tuned["fit"] = emulator_fit.begin(self.model, societies.rows(near))
        target = (totals - tuned["level"]).clamp(min=-_DEEPEST)
        steps = min(_MOST_STEPS, calls // self.effort.calls_per_step)
        tuned["fit"], worth = emulator_fit.train(self.model, tuned["fit"], societies, target, steps)
        if len(totals) > _MOST_CALLS:
            self._keep(societies, totals, torch.multinomial(worth, _MOST_CALLS))

    def end_round(self, rounds: Rounds, society: Society) -> None:
        """Begin training if it is time to, or give up; once warm-up settles, forget the calls."""
        tuned = self.tuned
        if tuned["failures"] >= _HOPELESS:
            self.swap.tuned = {}
            self.restore({"failures": _HOPELESS, "swapped": 0.0})
        if "calls" not in self.tuned:
            return
        individuals = sum(society[name].count.double().mean() for name in society)
        slow = rounds.generations >= _PATIENCE and not rounds.agreed
        wanted = (slow or self.cost == VERY_EXPENSIVE) and individuals <= _MOST_INDIVIDUALS
        if wanted and "fit" not in tuned:
            self._train(society, len(tuned["calls"]["totals"]))
        if "fit" in tuned:
            seen, most = self._calls(society)[0], tuned.get("most", {})
            tuned["most"] = {
                name: max(int(seen[name].count.max()), most.get(name, 0)) for name in self.varying
            }
        if rounds.settling:
            del tuned["calls"]
            if "fit" in tuned:
                tuned["fit"] = {key: tuned["fit"][key] for key in ("scale", "network", "steps")}
        self.restore(tuned)
