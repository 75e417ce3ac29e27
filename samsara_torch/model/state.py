"""Societies together with their posterior density, updated one edit at a time."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from samsara_torch.model.deadline import give_up_if_late
from samsara_torch.model.likelihood import Cache
from samsara_torch.model.model import Model
from samsara_torch.model.skipping import idle
from samsara_torch.model.society import Edit, Society

HOTTEST = 1e-30
"""Stands for beta = 0, so that a likelihood of zero stays zero instead of becoming NaN."""


class Fault(Exception):
    """The model raised an exception on one of these societies."""

    def __init__(self, society: Society) -> None:
        self.society = society


@dataclass
class State:
    """A batch of C chains at one generation. Each targets prior * likelihood ** beta.

    Args:
        society: The chains' individuals and global parameters.
        cache: What the likelihood keeps of them. `"total"` [C] is the log-likelihood.
        log_prior: The log prior, [C].
        beta: The power of each chain's likelihood, [C].
        chosen: For a move, the chains [C] whose proposal will be used. None means all.
    """

    society: Society
    cache: Cache
    log_prior: Tensor
    beta: Tensor
    chosen: Tensor | None = None

    @classmethod
    def of(cls, model: Model, society: Society, beta: Tensor) -> "State":
        give_up_if_late()
        return cls(society, model.likelihood.prepare(society), model.log_prior(society), beta)

    @property
    def log_posterior(self) -> Tensor:
        return self.log_prior + self.beta * self.cache["total"]

    def among(self, mask: Tensor) -> Tensor:
        """Leave out the chains whose proposal will not be used.

        Args:
            mask: Marks some of the chains, [C].

        Returns:
            `mask` [C], less those chains.
        """
        return mask if self.chosen is None else mask & self.chosen

    def rows(self, index: Tensor | slice) -> "State":
        """Some of the chains, with only the parts of the cache that are not per individual."""
        cache = {key: value[index] for key, value in self.cache.items() if "/" not in key}
        return State(self.society.rows(index), cache, self.log_prior[index], self.beta[index])


class Trial:
    """What an edit would do to the chains marked `active` [C].

    `possible` [C] marks those of them where the result has a non-zero prior. There `log_ratio`
    [C] is log p(new) / p(old); elsewhere it is -inf. `current` is what the edited slots hold now,
    if the caller has that at hand.
    """

    def __init__(
        self, model: Model, state: State, edit: Edit, active: Tensor, current: Edit | None = None
    ) -> None:
        give_up_if_late()
        old = state.society
        self.model, self.state = model, state
        self.current = current or old.contents(edit.species, edit.slots)
        self.possible = active & model.species[edit.species].admits(edit.values, edit.alive, old)
        self.edit = edit.where(self.possible, self.current)
        self.society = old.edited(self.edit)
        try:
            self.log_prior = model.log_prior(self.society)
            # The likelihood is never shown a society that the prior rules out.
            excluded = self.log_prior == -math.inf
            if not idle(excluded):
                self.possible = self.possible & ~excluded
                self.edit = edit.where(self.possible, self.current)
                self.society = old.edited(self.edit)
            self.change, self.pending = model.likelihood.change(
                old, state.cache, self.edit, self.society, self.possible
            )
        except Exception as error:
            raise Fault(self.society) from error
        ratio = self.log_prior - state.log_prior + state.beta * self.change
        self.log_ratio = torch.where(self.possible, ratio, -math.inf)

    def commit(self, accepted: Tensor) -> State:
        """The state with the edit kept where `accepted` [C]. The old state is used up."""
        old = self.state
        if self.society[self.edit.species].simplex:
            society = self.society.where(accepted, old.society)
        else:
            society = old.society.edited(self.edit.where(accepted, self.current))
        return State(
            society,
            self.model.likelihood.commit(old.cache, self.edit, self.pending, accepted),
            torch.where(accepted, self.log_prior, old.log_prior),
            old.beta,
        )
