"""One block of generations: steps, swaps and growth of the tensors."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from samsara_torch.engine.capacity import with_room
from samsara_torch.engine.chains import Chains, Record
from samsara_torch.engine.comparison import require_same
from samsara_torch.engine.evolver import Evolver
from samsara_torch.engine.faults import explain
from samsara_torch.engine.nested import fetched
from samsara_torch.engine.options import Options
from samsara_torch.engine.stepper import Stepper
from samsara_torch.engine.tempering import SWAP_EVERY, Ladder
from samsara_torch.errors import SamsaraError
from samsara_torch.model.deadline import overdue
from samsara_torch.model.society import Society
from samsara_torch.model.state import Fault
from samsara_torch.native import routines


@dataclass
class Batch:
    """C ladders of T rows each, between blocks. `order` is as in `Ladder`."""

    society: Society
    clock: dict[str, Tensor]
    order: Tensor
    ladder: Ladder

    def begin(self, stepper: Stepper) -> Chains:
        beta = self.ladder.beta(self.order)
        return stepper.evolver.begin(self.society, beta, self.clock, stepper.tuning)


@dataclass
class BlockResult:
    """What a block leaves: the batch after it, and on the CPU the generations that were kept."""

    batch: Batch
    records: list[Record] = field(default_factory=list)
    orders: list[Tensor] = field(default_factory=list)
    fresh: list[Record] = field(default_factory=list)  # after each compiled move's first event
    tally: Any = 0  # [labels, 2] rejections and acceptances
    length: int = 0  # generations that every chain has made


def run_block(
    batch: Batch, stepper: Stepper, options: Options, generations: range, thin: int
) -> BlockResult:
    """Take every chain through `generations`; keep each `thin`-th and its `order`.

    Once a deadline has passed, the block ends with the generation under way.

    A chain that fills its slots stalls. The tensors then grow and the block is run again for such
    chains alone, each from the generation at which it stopped.
    """
    evolver, ladder, result = stepper.evolver, batch.ladder, BlockResult(batch := replace(batch))
    likelihood = evolver.model.likelihood
    kept, orders = dict[int, Record](), dict[int, Tensor]()
    done = torch.zeros(batch.society.size, dtype=torch.long, device=options.device)
    fresh: dict[tuple[int, ...], Record] = {}
    begin, length, tempered = 0, len(generations), ladder.size > 1
    while begin < length:
        society = batch.society
        try:
            chains = replace(batch.begin(stepper), lag=done - begin)
            for position in range(begin, length):
                generation = generations[position]
                scheduled, society = evolver.schedule(generation), chains.state.society
                chains, record = stepper.step(chains, scheduled)
                if scheduled not in fresh and _is_compiled(evolver, scheduled):
                    fresh[scheduled] = stepper.keep(_as_it_stands(evolver, chains, record))
                if position % thin == 0:
                    new = stepper.keep(record), batch.order
                    old = (kept[position], orders[position]) if position in kept else None
                    kept[position], orders[position] = _merged(*new, old)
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
            explain(evolver.model, society, range(society.size), ladder.chains, cause)
        batch.society, batch.clock = stepper.keep(chains.state.society), stepper.keep(chains.clock)
        done = chains.lag + length
        ends = {"done": done, "failed": chains.failed, "tally": chains.tally}
        seen: Any = fetched({"kept": kept, "orders": orders, "fresh": fresh, **ends})
        result.tally = result.tally + seen["tally"]
        if seen["failed"].any():
            rows = chains.failed.nonzero().flatten().tolist()
            held = chains.state.cache["total"]
            if routines.in_use() and len(odd := (~held.isfinite()).nonzero()[:, 0]):
                # If torch finds nothing wrong there, the fault is the compiled code's.
                require_same(likelihood, batch.society.rows(odd), held[odd])
            explain(evolver.model, batch.society, rows, ladder.chains, None)
        if (begin := int(seen["done"].min())) < length:
            society = batch.society
            peaks = {name: int(society[name].count.max()) for name in evolver.births}
            full = {name: peak for name, peak in peaks.items() if peak == society[name].slots}
            batch.society = with_room(evolver.model, society, full, options)
            stepper.reset()
            stepper.prepare(partial(batch.begin, stepper), stepper.tuning)
    result.records, result.orders, result.fresh = (
        list(seen[key].values()) for key in ("kept", "orders", "fresh")
    )
    result.tally[:, 0] -= result.tally[:, 1]
    result.length = length
    return result


def _is_compiled(evolver: Evolver, scheduled: tuple[int, ...]) -> bool:
    compiled = routines.in_use()
    return any(evolver.moves[i] in compiled for i in scheduled)


def _as_it_stands(evolver: Evolver, chains: Chains, record: Record) -> Record:
    """The state after a step. The next one may compute its log-likelihood again in torch."""
    state = chains.state
    total = evolver.model.likelihood.refresh_total(state.society, state.cache)["total"]
    return replace(record, society=state.society, log_likelihood=total, removals={})


def _merged(
    new: Record, order: Tensor, earlier: tuple[Record, Tensor] | None
) -> tuple[Record, Tensor]:
    """This pass's record for the chains that it moved, and the earlier pass's for the rest."""
    if earlier is None:
        return new, order
    return new.over(earlier[0]), torch.where(new.active[: order.shape[1]], order, earlier[1])
