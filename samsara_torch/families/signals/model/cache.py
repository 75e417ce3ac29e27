"""The log-likelihood of signals, from a cache of each individual's template.

With whitened residual r, removing the template s changes the log-likelihood by
-<r, s> - <s, s> / 2, so cached templates give every death rate in one product. All sums are over
whitened numbers, and changes are computed directly, never as differences of totals.
"""

import math

import torch
from torch import Tensor

from samsara_torch.families.signals.model.composition import Composition
from samsara_torch.families.signals.model.templates import Term
from samsara_torch.model.likelihood import Cache
from samsara_torch.model.skipping import can_skip, idle, needed
from samsara_torch.model.society import GLOBALS, Edit, Population, Society, select
from samsara_torch.noise.law import CACHED, Parameters, prefixed, signal_of

_WORTH_A_LOOP = 2**14
"""Numbers in a chain's templates, from which gathering them would cost more than their products."""
_Part = tuple[Tensor, Tensor | None]
"""A term's contributions [B, S, m], and where [B] one has failed, if any can."""


class CachedSignals(Composition):
    """The part of `SignalLikelihood` that evaluates societies and changes to them."""

    def numbers_per_chain(self, slots: int) -> int:
        return (2 * slots + 24) * len(self.white) * (2 if self.noisy else 1)

    def __call__(self, society: Society) -> Tensor:
        return self.prepare(society)["total"]

    def _each(self, term: Term, society: Society, wanted: Tensor, rest: Tensor | None) -> _Part:
        """Contributions [B, S, m] of the `wanted` [B, S] slots; elsewhere `rest`, or else zero."""
        if term.opaque:
            each, failed = term.living(society[term.name].values, society.globals, wanted)
            return each if rest is None else each + rest, failed.any(1)
        population, cells = society[term.name], needed(wanted.flatten())
        shared = {name: society.globals[name][cells // population.slots] for name in term.shared}
        found = term(population.values.flatten(0, 1)[cells, None], shared)[:, 0]
        each = found.new_zeros((*wanted.shape, found.shape[1])) if rest is None else rest
        flat = each.flatten(0, 1)
        if not idle(~(kept := wanted.flatten()[cells])):
            found = select(kept, found, flat[cells])
        flat.index_copy_(0, cells, found)
        return each, None

    def prepare(self, society: Society) -> Cache:
        parts = [self._each(t, society, society[t.name].alive, None) for t in self.terms]
        return self._assembled(society, parts)

    def revised(self, old: Society, cache: Cache, new: Society) -> Cache | None:
        parts: list[_Part] = []
        for term in self.terms:
            before, after = old[term.name], new[term.name]
            same = before.alive & after.alive & (before.values == after.values).all(2)
            for name in term.shared:
                same = same & (old.globals[name] == new.globals[name])[:, None]
            if idle((before.alive | after.alive) & ~same):
                parts.append((cache[term.key], None))
                continue
            rest = cache[term.key].where(same[..., None], 0)
            parts.append(self._each(term, new, after.alive & ~same, rest))
        law, known = self.law, None
        if law is not None and not law.follows_signal:
            same_noise = (
                _unchanged(old[name], new[name])
                for name in (GLOBALS, *law.species)
                if name in old.populations
            )
            known = prefixed(cache) if all(same_noise) else None
        return self._assembled(new, parts, known)

    def _assembled(
        self, society: Society, parts: list[_Part], own: Parameters | None = None
    ) -> Cache:
        """The cache, from each term's contributions [B, S, m], and the law's `own` if known."""
        cache = {"residual": self.white + society.new_zeros(1)}
        if self.noisy:
            cache["variance"] = self.floor + society.new_zeros(1)
        for term, (each, _) in zip(self.terms, parts, strict=True):
            cache[term.key] = each
            if term.stochastic:
                cache["variance"] = cache["variance"] + each.sum(1)
            else:
                cache["residual"] = cache["residual"] - each.sum(1)
        for name in self.varying:
            cache[f"removal/{name}"] = society.new_zeros(society[name].slots)
        if self.law is not None:
            own = self.law.parameters(society, self._signal(cache)) if own is None else own
            cache |= {CACHED + key: x for key, x in own.items()}
        cache["total"] = self.total(cache)
        for _, failed in parts:
            if failed is not None:
                cache["total"] = cache["total"].masked_fill(failed, -math.inf)
        cache["stale"] = torch.ones_like(cache["total"], dtype=torch.bool)
        return cache

    def _signal(self, cache: Cache) -> Tensor | None:
        """`signal_of` the cached model, if the noise grows with that."""
        if self.law is None or not self.law.follows_signal:
            return None
        sources = [cache[term.key] for term in self.terms if self.is_signal(term.name)]
        return signal_of(self.white + self.known_white - cache["residual"], sources)

    def _moves_noise(self, name: str) -> bool:
        """Whether an edit of this species changes the parameters of the noise's law."""
        law = self.law
        return law is not None and (
            law.follows_signal or name in law.species or (name == GLOBALS and bool(law.names))
        )

    def misfit(self, society: Society) -> tuple[Tensor, Tensor]:
        """The whitened residual [B, m] and its variance, without a cache."""
        residual, variance = self.white + society.new_zeros(1), self.floor
        for term in self.terms:
            population = society[term.name]
            if population.slots:
                each = _without_dead(_once_each(term, society), population.alive)
                if term.stochastic:
                    variance = variance + each.sum(1)
                else:
                    residual = residual - each.sum(1)
        return residual, variance.expand_as(residual)

    def total(self, cache: Cache) -> Tensor:
        """The log-likelihood [B] of the cached residual."""
        residual, variance = cache["residual"], cache.get("variance")
        if self.law is not None:
            return self.law.log_density(residual, variance, prefixed(cache)).sum(1)
        if variance is None:
            return self.noise.log_norm - torch.linalg.vector_norm(residual, dim=1).square() / 2
        return self.noise.log_norm - (residual.square() / variance + variance.log()).sum(1) / 2

    def refresh_total(self, society: Society, cache: Cache) -> Cache:
        return cache

    def refresh(self, society: Society, cache: Cache) -> Cache:
        if idle(cache["stale"]):
            return cache
        rows, fresh = needed(cache["stale"]), {"stale": torch.zeros_like(cache["stale"])}
        residual = cache["residual"].index_select(0, rows)
        for name in self.varying:
            if self._moves_noise(name):
                some = society.rows(rows)
                left = self(some.without_each(name, some[name].alive)).view_as(some[name].alive)
                change = left - cache["total"][rows, None]
            elif self.noisy or self.law:
                change = self._removal_with_variance(cache, name, rows, residual)
            else:
                change = _removals(cache[self.signal_term(name).key], rows, residual)
            fresh[f"removal/{name}"] = cache[f"removal/{name}"].index_copy(0, rows, change)
        return {**cache, **fresh}

    def _removal_with_variance(
        self, cache: Cache, name: str, rows: Tensor, residual: Tensor
    ) -> Tensor:
        steps = {
            term.stochastic: -cache[term.key].index_select(0, rows) for term in self.terms_of(name)
        }
        variance = cache["variance"].index_select(0, rows)[:, None] if self.noisy else None
        own = _law_rows(cache, rows)
        return self._gain(residual[:, None], variance, own, steps.get(False), steps.get(True))

    def _gain(
        self,
        residual: Tensor,
        variance: Tensor | None,
        parameters: Parameters,
        signal: Tensor | None,
        extra: Tensor | None,
        varied: Tensor | None = None,
    ) -> Tensor:
        """Change in log-likelihood as `signal` [..., m] joins the mean and `extra` the variance.

        `varied` is the variance after that, if it is known more precisely than as a sum.
        """
        if self.law is None:
            assert variance is not None
            return _change(residual, variance, signal, extra, varied)
        if varied is None:
            varied = variance if variance is None or extra is None else variance + extra
        left = residual if signal is None else residual - signal
        after = self.law.log_density(left, varied, parameters)
        gain = (after - self.law.log_density(residual, variance, parameters)).sum(-1)
        return gain.where(after.sum(-1) != -math.inf, -math.inf)

    def leave_one_out(self, society: Society, cache: Cache, name: str, removable: Tensor) -> Tensor:
        return cache[f"removal/{name}"]

    def change(
        self, old: Society, cache: Cache, edit: Edit, new: Society, active: Tensor
    ) -> tuple[Tensor, Cache]:
        if self._moves_noise(edit.species) or (edit.species == GLOBALS and self.coupled):
            pending = self.revised(old, cache, new)
            assert pending is not None
            return pending["total"] - cache["total"], pending
        terms, rows = self.terms_of(edit.species), needed(active)
        if not terms:
            return old.new_zeros(), {}
        values, alive = edit.values.index_select(0, rows), edit.alive.index_select(0, rows)
        cells = rows[:, None] * old[edit.species].slots + edit.slots.index_select(0, rows)
        pending, steps, failures = {"rows": rows, "cells": cells}, {}, []
        for term in terms:
            shared = {name: old.globals[name][rows] for name in term.shared}
            if term.opaque:
                each, failed = term.living(values, shared, alive & active[rows, None])
                failures.append(failed.any(1))
            else:
                each = _without_dead(term(values, shared), alive)
            pending[term.key] = each
            before = cache[term.key].flatten(0, 1).index_select(0, cells.flatten()).view_as(each)
            step = torch.sub(each, before, out=before)
            steps[term.stochastic] = step.sum(1) if step.shape[1] > 1 else step[:, 0]
            pending[f"step/{term.key}"] = steps[term.stochastic]
        variance = cache["variance"].index_select(0, rows) if self.noisy else None
        residual = cache["residual"].index_select(0, rows)
        if variance is None and self.law is None:  # the usual case, without temporaries
            middle = residual.add_(steps[False], alpha=-0.5)
            change = torch.bmm(middle[:, None], steps[False][:, None].mT)[:, 0, 0]
        else:
            varied = None
            if self.replaced and edit.species == GLOBALS:
                varied = self.floor + pending[f"variance/{GLOBALS}"][:, 0]
            own = _law_rows(cache, rows)
            change = self._gain(residual, variance, own, steps.get(False), steps.get(True), varied)
        for failed in failures:
            change = change.masked_fill(failed, -math.inf)
        pending["change"] = old.new_zeros().index_copy_(0, rows, change)
        return pending["change"], pending

    def commit(self, cache: Cache, edit: Edit, pending: Cache, accepted: Tensor) -> Cache:
        if "rows" not in pending:
            return super().commit(cache, edit, pending, accepted)
        kept = accepted.index_select(0, pending["rows"])
        if idle(kept):
            return cache
        index = needed(kept)
        cells, kept = pending["cells"].index_select(0, index), kept.index_select(0, index)
        for term in self.terms_of(edit.species):
            each, step = (pending[k].index_select(0, index) for k in (term.key, f"step/{term.key}"))
            self._exchange(cache, term, cells, each, step, kept)
        updated = torch.where(accepted, cache["total"] + pending["change"], cache["total"])
        return {**cache, "total": updated, "stale": cache["stale"] | accepted}

    def _exchange(
        self, cache: Cache, term: Term, cells: Tensor, each: Tensor, step: Tensor, kept: Tensor
    ) -> None:
        """Where `kept` [R], write contributions `each` [R, K, m] to the cache, in place.

        `cells` [R, K] numbers their slots through all chains, and `step` [R, m] is the change in
        their sum. The total and what is stale are left to the caller.
        """
        store, rows = cache[term.key].flatten(0, 1), cells[:, 0] // cache[term.key].shape[1]
        cells = cells.flatten()
        if not idle(~kept):
            each = select(kept, each, store.index_select(0, cells).view_as(each))
            step = select(kept, step, step.new_zeros(()))
        each = each.flatten(0, 1)
        store.index_copy_(0, cells, each)
        total, sign = ("variance", 1) if term.stochastic else ("residual", -1)
        if term.stochastic and self.replaced:
            cache[total].index_copy_(0, rows, self.floor + each)
        else:
            cache[total].index_add_(0, rows, step, alpha=sign)


def _unchanged(old: Population, new: Population) -> bool:
    return old is new or idle((old.alive != new.alive) | (old.values != new.values).any(2))


def _law_rows(cache: Cache, rows: Tensor) -> Parameters:
    return {key: x.index_select(0, rows) for key, x in prefixed(cache).items()}


def _change(
    residual: Tensor,
    variance: Tensor,
    signal: Tensor | None,
    extra: Tensor | None,
    varied: Tensor | None = None,
) -> Tensor:
    """`SignalLikelihood._gain` for Gaussian noise."""
    if extra is None:
        assert signal is not None
        return torch.linalg.vecdot(signal / variance, torch.add(residual, signal, alpha=-0.5))
    after = residual if signal is None else residual - signal
    varied = variance + extra if varied is None else varied
    misfit = after.square() / varied - residual.square() / variance
    return -0.5 * (misfit + (varied / variance).log()).sum(-1)


def _once_each(term: Term, society: Society) -> Tensor:
    """The contributions [B, S, m] of the living, which finite differences mostly repeat."""
    values, alive = society[term.name].values, society[term.name].alive

    def of(values: Tensor, alive: Tensor) -> Tensor:
        shared = society.globals
        return term.living(values, shared, alive)[0] if term.opaque else term(values, shared)

    if term.shared or not can_skip(values):
        return of(values, alive)
    differs = (values[1:] != values[:-1]).any(2) | ((alive[1:] != alive[:-1]) & term.opaque)
    new = torch.nn.functional.pad(differs, (0, 0, 1, 0), value=True)
    number = new.flatten().cumsum(0).view_as(new)
    found = of(values[new][:, None], alive[new][:, None])
    return found[:, 0][(number * new).cummax(0).values - 1]


def _without_dead(each: Tensor, alive: Tensor) -> Tensor:
    """Zero `each` [R, K, m] in place where not `alive` [R, K]."""
    if can_skip(alive):
        each.flatten(0, 1).index_fill_(0, (~alive).flatten().nonzero()[:, 0], 0)
        return each
    return each.masked_fill_(~alive[..., None], 0)


def _removals(templates: Tensor, rows: Tensor, residual: Tensor) -> Tensor:
    """The gains [R, S] of removals, in `rows` of `templates` [C, S, m] with `residual` [R, m]."""

    def of(each: Tensor, residual: Tensor) -> Tensor:
        power = torch.linalg.vector_norm(each, dim=2).square()
        return -torch.bmm(residual[:, None], each.mT)[:, 0] - power / 2

    if not can_skip(rows):
        return of(templates, residual)
    if templates[0].numel() < _WORTH_A_LOOP:
        return of(templates.index_select(0, rows), residual)
    pairs = zip(rows.tolist(), residual, strict=True)
    return torch.cat([of(templates[row, None], vector[None]) for row, vector in pairs])
