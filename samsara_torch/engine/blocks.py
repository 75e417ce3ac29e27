"""One block of generations: steps, swaps and growth of the tensors, on one core or several."""

import copy
import math
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from samsara_torch.engine.capacity import with_room
from samsara_torch.engine.chains import Chains, Record, Removal
from samsara_torch.engine.comparison import compare, require_same
from samsara_torch.engine.defaults import wants_threads
from samsara_torch.engine.evolver import Evolver
from samsara_torch.engine.faults import explain, explained
from samsara_torch.engine.options import Options
from samsara_torch.engine.stepper import Stepper
from samsara_torch.engine.tempering import SWAP_EVERY, Ladder
from samsara_torch.errors import SamsaraError
from samsara_torch.model.deadline import overdue
from samsara_torch.model.society import Society
from samsara_torch.model.state import Fault
from samsara_torch.native import routines
from samsara_torch.parallel.forks import map_parts, one_thread, split_evenly


@dataclass
class Batch:
    """C ladders of T rows each, between blocks. `order` is as in `Ladder`."""

    society: Society
    clock: dict[str, Tensor]
    order: Tensor
    ladder: Ladder
    first: int = 0  # the number of its first chain, for messages

    def begin(self, stepper: Stepper) -> Chains:
        return stepper.evolver.begin(self.society, self.ladder.beta(self.order), self.clock)

    def part(self, chains: slice) -> "Batch":
        """Some of the ladders, with their own count of swaps."""
        rows = self.ladder.rows(self.ladder.start())[:, chains].flatten()
        ladder, tuned = copy.copy(self.ladder), self.ladder.tuned
        ladder.chains = len(rows) // ladder.size
        ladder.tuned = tuned | {"swaps": 0 * tuned["swaps"], "sums": tuned["sums"][..., chains]}
        clock = {key: x[rows] for key, x in self.clock.items()}
        return Batch(self.society.rows(rows), clock, self.order[:, chains], ladder, chains.start)


@dataclass
class BlockResult:
    """What a block leaves: the batch after it, and the generations that were kept."""

    batch: Batch
    records: list[Record] = field(default_factory=list)
    orders: list[Tensor] = field(default_factory=list)
    tally: Any = 0  # [labels, 2] rejections and acceptances
    grown: bool = False  # whether the tensors got more slots
    length: int = 0  # generations that every chain has made


def run_block(
    batch: Batch, stepper: Stepper, options: Options, generations: range, thin: int, tuning: bool
) -> BlockResult:
    """Take every chain through `generations`; keep each `thin`-th and its `order`.

    Once a deadline has passed, the block ends with the generation under way.
    """
    arguments = stepper, options, generations, thin, tuning
    if options.cores == 1:
        with nullcontext() if wants_threads(stepper.evolver.model, options) else one_thread():
            return _run_here(batch, *arguments)
    moves = [part for move in stepper.evolver.moves for part in move.parts()]
    before, learned = [move.tuned for move in moves], list[dict[str, Any]]()

    def worker(chains: slice) -> BlockResult:
        for move, tuned in zip(moves, before, strict=True):
            move.tuned = dict(tuned)
        result = _run_here(batch.part(chains), *arguments)
        if not chains.start:  # the sizes of steps are tuned on the first worker's chains alone
            learned.extend(move.tuned for move in moves)
        return result

    results = map_parts(worker, split_evenly(options.chains, options.cores))
    for move, tuned in zip(moves, learned, strict=True):
        move.tuned = tuned
    return _joined(batch, results)


def _run_here(
    batch: Batch, stepper: Stepper, options: Options, generations: range, thin: int, tuning: bool
) -> BlockResult:
    """`run_block` in one process.

    A chain that fills its slots stalls. The tensors then grow and the block is run again for such
    chains alone, each from the generation at which it stopped.
    """
    evolver, ladder, result = stepper.evolver, batch.ladder, BlockResult(batch := replace(batch))
    likelihood = evolver.model.likelihood
    kept: dict[int, tuple[Record, Tensor]] = {}
    done = torch.zeros(batch.society.size, dtype=torch.long, device=options.device)
    # The state after the first event of each compiled move, to be compared with torch.
    fresh: dict[tuple[int, ...], Record] = {}
    begin, length, tempered = 0, len(generations), ladder.size > 1
    while begin < length:
        society = batch.society
        try:
            chains = replace(batch.begin(stepper), lag=done - begin)
            for position in range(begin, length):
                generation = generations[position]
                scheduled, society = evolver.schedule(generation), chains.state.society
                if tuning:
                    cold = chains.state.beta == ladder.tuned["betas"][0]
                    chains, record = evolver.step(chains, scheduled, cold)
                else:
                    chains, record = stepper.step(chains, scheduled)
                if scheduled not in fresh and _in_c(evolver, scheduled):
                    fresh[scheduled] = _as_it_stands(evolver, chains, record)
                if position % thin == 0:
                    kept[position] = _merged(stepper.keep(record), batch.order, kept.get(position))
                    if tempered:
                        ladder.observe(record, batch.order)
                if tempered and generation % SWAP_EVERY == 0:
                    parity = generation // SWAP_EVERY % 2
                    chains, batch.order = ladder.swap(
                        evolver, chains, batch.order, parity, record.active
                    )
                if not begin and overdue():  # a later pass must catch up with the first
                    length = position + 1
                    break
        except (SamsaraError, MemoryError):
            raise
        except Exception as error:
            cause = error.__cause__ if isinstance(error, Fault) else error
            society = error.society if isinstance(error, Fault) else society
            explain(evolver.model, society, range(society.size), ladder.chains, cause, batch.first)
        batch.society, batch.clock = stepper.keep(chains.state.society), stepper.keep(chains.clock)
        done, result.tally = chains.lag + length, result.tally + chains.tally
        if chains.failed.any():
            rows = chains.failed.nonzero().flatten().tolist()
            held = chains.state.cache["total"]
            if routines.in_use() and len(odd := (~held.isfinite()).nonzero()[:, 0]):
                # If torch finds nothing wrong there, the fault is the compiled code's.
                require_same(likelihood, batch.society.rows(odd), held[odd])
            explain(evolver.model, batch.society, rows, ladder.chains, None, batch.first)
        if (begin := int(done.min())) < length:
            society, result.grown = batch.society, True
            peaks = {name: int(society[name].count.max()) for name in evolver.births}
            full = {name: peak for name, peak in peaks.items() if peak == society[name].slots}
            batch.society = with_room(evolver.model, society, full, options)
            stepper.reset()
    result.records, result.orders = map(list, zip(*kept.values(), strict=True))
    result.tally[:, 0] -= result.tally[:, 1]
    result.length = length
    if routines.in_use():
        with explained("comparing compiled code with torch"):
            compare(likelihood, result.records, list(fresh.values()))
    return result


def _in_c(evolver: Evolver, scheduled: tuple[int, ...]) -> bool:
    compiled = routines.in_use()
    return any(evolver.moves[i] in compiled for i in scheduled)


def _as_it_stands(evolver: Evolver, chains: Chains, record: Record) -> Record:
    """The state after a step. The next one may compute its log-likelihood again in torch."""
    state = chains.state
    total = evolver.model.likelihood.refresh_total(state.society, state.cache)["total"]
    return replace(record, society=state.society, log_likelihood=total)


def _merged(
    new: Record, order: Tensor, earlier: tuple[Record, Tensor] | None
) -> tuple[Record, Tensor]:
    """This pass's record for the chains that it moved, and the earlier pass's for the rest."""
    if earlier is None:
        return new, order
    return new.over(earlier[0]), torch.where(new.active[: order.shape[1]], order, earlier[1])


def _joined(whole: Batch, parts: list[BlockResult]) -> BlockResult:
    """The result of `whole`, from those of its `parts` in order."""
    ladder, batches = copy.copy(whole.ladder), [part.batch for part in parts]
    tuned, sizes = [batch.ladder.tuned for batch in batches], [b.ladder.chains for b in batches]
    rungs = torch.arange(ladder.size)[:, None]
    starts = [ladder.size * sum(sizes[:i]) for i in range(len(sizes))]
    pairs = zip(starts, sizes, strict=True)
    rows = torch.cat([start + n * rungs + torch.arange(n) for start, n in pairs], 1).flatten()

    def rejoined(tensors: list[Tensor]) -> Tensor:
        return torch.cat(tensors)[rows]

    def record(records: tuple[Record, ...]) -> Record:
        society, removals = Society.concatenated([r.society for r in records]).rows(rows), {}
        for name in {name for r in records for name in r.removals}:
            slots, logs = society[name].slots, [r.log_removal(name) for r in records]
            found = rejoined([pad(x, (0, slots - x.shape[1]), value=-math.inf) for x in logs])
            removals[name] = Removal.of(society[name].alive, found)
        keys = "active", "weight", "log_prior", "log_likelihood"
        active, *scalars = (rejoined([getattr(r, key) for r in records]) for key in keys)
        return Record(active, society, scalars[0], scalars[1], scalars[2], removals)

    ladder.tuned = ladder.tuned | {
        "swaps": ladder.tuned["swaps"] + sum(x["swaps"] for x in tuned),
        "sums": torch.cat([x["sums"] for x in tuned], 2),
    }
    batch = Batch(
        Society.concatenated([batch.society for batch in batches]).rows(rows),
        {key: rejoined([batch.clock[key] for batch in batches]) for key in whole.clock},
        torch.cat([batch.order for batch in batches], 1),
        ladder,
    )
    return BlockResult(
        batch,
        [record(records) for records in zip(*(part.records for part in parts), strict=False)],
        [torch.cat(orders, 1) for orders in zip(*(part.orders for part in parts), strict=False)],
        sum(part.tally for part in parts),
        any(part.grown for part in parts),
        min(part.length for part in parts),
    )
