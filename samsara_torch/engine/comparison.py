"""The running comparison of compiled code with torch, at the chains' own states.

Code that is wrong in one corner is found soonest where a parameter is most extreme, or where the
fit looks best. The comparison draws no random number, so it leaves the chains as they were.
"""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor

from samsara_torch.engine.chains import Record
from samsara_torch.errors import Disagreement
from samsara_torch.model.likelihood import SAME_NATS, Likelihood
from samsara_torch.model.society import Society
from samsara_torch.native import routines

_GENERATIONS = 25
"""The generations of a block among which the states are chosen. Nearer ones are much alike."""
_STATES = 12
"""The most states compared after a block. Each costs one evaluation of the likelihood in torch."""
_OF_TOTAL = 1e-10
"""The difference allowed besides `SAME_NATS`, as a share of the total: a long sum's rounding."""
_OF_CLIMB = 1e-6
"""And as a share of how far the chain rose in the block, whose rounding stays in its total."""


@runtime_checkable
class Comparable(Protocol):
    """Compiled code with parts that leave no mark on the log-likelihood, such as a prior."""

    def agrees(self, society: Society) -> bool: ...


def compare(likelihood: Likelihood, records: Sequence[Record], others: Sequence[Record]) -> None:
    """Raise a `Disagreement` unless torch gives what a block's `records` hold.

    It looks at some of their states, and at one from each of `others`.
    """
    totals = torch.stack([record.log_likelihood for record in records])  # [D, C]
    climb = (totals.amax(0) - totals.amin(0)).nan_to_num(0, 0, 0)
    looked_at = [*records[:: -(-len(records) // _GENERATIONS)], *others]
    society = Society.concatenated([record.society for record in looked_at])
    held, chains = torch.cat([record.log_likelihood for record in looked_at]), len(climb)
    # This changes from block to block, so that every chain and every extreme has its turn.
    turn = hash(totals.nan_to_num(0, 0, 0).sum().item())
    extremes = _extremes(society, held).roll(turn % _STATES**2)[: _STATES - 1]
    ordinary = [len(held) - 1 - i * chains - turn % chains for i in range(1 + len(others))]
    rows = torch.cat([extremes, extremes.new_tensor(ordinary)]).unique()
    require_same(likelihood, society.rows(rows), held[rows], _OF_CLIMB * climb[rows % chains])


def require_same(
    likelihood: Likelihood, society: Society, held: Tensor, slack: Tensor | float = 0.0
) -> None:
    """Raise a `Disagreement` unless `society` has the log-likelihoods `held` [B] in torch."""
    parts = [part for part in routines.in_use().values() if isinstance(part, Comparable)]
    with routines.using(None):
        expected = likelihood(society)
        if not all(part.agrees(society) for part in parts):
            raise Disagreement("Compiled code gave a prior or a parameter that torch does not.")
    close = (held - expected).abs() <= SAME_NATS + _OF_TOTAL * expected.abs() + slack
    same = torch.where(expected.isfinite(), close, ~held.isfinite())
    for row in (~same).nonzero().flatten().tolist():
        raise Disagreement(
            f"Compiled code gave a log-likelihood of {held[row]:.9g} where torch gives "
            f"{expected[row]:.9g}."
        )


def _extremes(society: Society, totals: Tensor) -> Tensor:
    """The rows with the best fit, and with the lowest and the highest value of each parameter."""
    rows = [totals.argmax()[None]]
    for population in society.populations.values():
        for sign in (1, -1):
            values = (sign * population.values).where(population.alive[..., None], -torch.inf)
            rows.append(values.amax(1).argmax(0))
    return torch.cat(rows).unique()
