"""What the sampler does by default with signals."""

from collections.abc import Sequence

import torch
from torch import Tensor

from samsara_torch.families.signals import (
    bank,
    compiled_sweep,
    geometry,
    joint,
    local_moves,
    local_turnover,
    periodogram,
    pool,
    redraw,
    refit,
    residuals,
    roles,
    span_moves,
    span_search,
    sweep,
)
from samsara_torch.families.signals.band_turnover import BandTurnover
from samsara_torch.families.signals.bank_birth import BankBirth
from samsara_torch.families.signals.chart import SignalChart, chart_of
from samsara_torch.families.signals.faint_turnover import FaintTurnover
from samsara_torch.families.signals.fisher import FisherMutation
from samsara_torch.families.signals.local import LocalSignalLikelihood
from samsara_torch.families.signals.local_search import LocalSearch
from samsara_torch.families.signals.regression import SignalRegression
from samsara_torch.families.signals.search import Search
from samsara_torch.model.chart import Chart
from samsara_torch.model.family import Doubts, Family
from samsara_torch.model.model import Model
from samsara_torch.model.regression import Regression
from samsara_torch.model.society import GLOBALS, Society
from samsara_torch.model.species import Species
from samsara_torch.proposals.base import Birth, Mutation
from samsara_torch.proposals.learned import LearnedBirth
from samsara_torch.proposals.split import SplitMerge

_WARMUP_EVENTS, _LONGEST_WARMUP = 20_000, 6000
"""Over all chains, and in one: moves for signals must see rare states to learn them."""
_MOST_CHAINS = 32
"""Even on short data these moves hold many numbers per chain, so more chains are not free."""
_MANY_TEMPLATES = 100
"""With fewer distinct templates, births from the prior find a faint source soon enough."""
_REGION = 8
"""In windows: long enough that few sources sit on a border."""
_LONG = 2000
"""On more data, a newcomer costs as much alone as in a pool."""
_LIGHT = 30_000
"""A template's cost. Below it, a model with one source at most can have twice the chains."""
_DISPATCH, _DEAR = 8000, 50_000
"""A Jacobian's cost, as a template's times its parameters: where it starts to exceed the fixed cost
of its operations, and where refits cannot be afforded and half the chains will do."""


def _jacobian_cost(model: Model, species: Species) -> int:
    return chart_of(model, species).cost * len(species.names)


def _light(model: Model, species: Species) -> bool:
    """Whether one template for each chain costs less than the fixed costs of a step."""
    opaque = geometry.terms_of(model, species)[0].opaque
    return not opaque and chart_of(model, species).cost < _LIGHT


def _banked(model: Model, species: Species) -> bool:
    """Whether the species has many distinct templates, and no periodogram to find them with."""
    if periodogram.obstacle(model, species) is None or bank.obstacle(model, species):
        return False
    return bank.cells(model, species) > _MANY_TEMPLATES


def _in_bands(model: Model, species: Species) -> bool:
    """Whether the data are long enough for moves in C to beat those on all chains at once."""
    return (model.likelihood.size or 0) > _LONG and compiled_sweep.obstacle(model, species) is None


def _has_span(model: Model) -> bool:
    return any(span_moves.obstacle(model, s) is None for s in model.species.values())


def _crowded(model: Model) -> bool:
    """Whether every species is turned over in all parts of the data at once."""
    species = [s for name, s in model.species.items() if name != GLOBALS]
    return all(local_turnover.obstacle(model, s) is None for s in species)


class Signals(Family):
    """A dearer move has a lower rate; `docs/benchmarks.md` measures what each buys."""

    def complete(self, model: Model) -> None:
        for species in model.species.values():
            for parameter in roles.angles(model, species):
                species.wrap(parameter)

    def births(self, model: Model, species: Species, tempered: bool) -> Sequence[Birth]:
        if local_moves.is_local(model, species):
            return [
                local_moves.ScanBirth(rate=1 if local_turnover.obstacle(model, species) else 0.2)
            ]
        if span_moves.obstacle(model, species) is None:
            return [LearnedBirth(rate=0.15)]  # `SpanTurnover` does the rest
        if periodogram.obstacle(model, species) is None:
            return [LearnedBirth(rate=0.2), periodogram.PeriodogramBirth(rate=0.5)]
        if _banked(model, species):
            return [BankBirth(rate=0.8)]
        return ()

    def mutations(self, model: Model, species: Species, tempered: bool) -> Sequence[Mutation]:
        terms = geometry.terms_of(model, species)
        if not terms or (species.name == GLOBALS and geometry.coupled(model)):
            return ()
        local, separate = local_moves.is_local(model, species), model.joint_prior is None
        moves: list[Mutation] = [FisherMutation(rate=2)]
        if local_turnover.obstacle(model, species) is None:
            lone = FisherMutation() if tempered else local_moves.LocalSweep(steps=3, rate=0.12)
            return [lone, local_turnover.LocalTurnover(rate=0.45)]
        if local and separate and not tempered:
            moves = [FisherMutation(rate=0.1), local_moves.LocalSweep(rate=0.002)]
        elif sweep.obstacle(model, species) is None:
            moves = [sweep.FisherSweep(rate=0.6)]
        if span_moves.obstacle(model, species) is None:
            moves[0].rate /= 3  # redraws do part of their work, at nine times the cost
            moves.append(span_moves.SpanRedraw(rate=0.015))
            return moves if species.count.fixed else [*moves, span_moves.SpanTurnover(rate=0.6)]
        if joint.obstacle(model, species) is None:
            moves.append(joint.JointSweep(rate=0.6))
        short = (model.likelihood.size or 0) <= _LONG and not terms[0].opaque
        if short and pool.obstacle(model, species) is None and _banked(model, species):
            moves.append(pool.BirthPool(rate=0.6))
        if _in_bands(model, species):
            moves.append(BandTurnover(rate=0.4))
            moves += [] if species.count.fixed else [FaintTurnover(rate=0.4)]
        if redraw.obstacle(model, species) is None:
            moves.append(redraw.BlendRedraw(rate=0.3))
        if (
            refit.obstacle(model, species) is None
            and (cost := _jacobian_cost(model, species)) < _DEAR
        ):
            moves.append(refit.Refit(rate=0.3 / (1 + cost / _DISPATCH)))
        if species.count.fixed or any(term.stochastic for term in terms):
            return moves
        if not model.chart(species.name).periods:  # every individual is the same template
            return moves
        if model.chart(species.name).amplitude and species.count.maximum != 1:
            moves.append(SplitMerge(rate=0.1 if local else 0.2))
        return moves

    def search(
        self, model: Model, society: Society, beta: Tensor, max_count: int
    ) -> tuple[Society, int]:
        if _has_span(model):
            return span_search.search(model, society, beta, max_count)
        kind = LocalSearch if isinstance(model.likelihood, LocalSignalLikelihood) else Search
        search = kind(model, society, beta, max_count)
        return search.run(), search.events

    def maps_modes(self, model: Model) -> bool:
        # Each source's twins and side peaks would multiply, as would the patches' modes.
        return not (_has_span(model) or _crowded(model))

    def wants_death_rates(self, model: Model) -> bool:
        return not _crowded(model)

    def whitened(self, model: Model, society: Society) -> tuple[Tensor, Tensor] | None:
        likelihood = geometry.likelihood_of(model)
        if isinstance(likelihood, LocalSignalLikelihood):
            return None
        return likelihood.misfit(society)

    def doubts(self, model: Model, society: Society) -> Doubts:
        problems, cautions = residuals.doubts(model, society)
        return Doubts(problems, [*model.cautions, *cautions])

    def chain_range(self, model: Model) -> tuple[int, float]:
        signals = [s for s in model.species.values() if not bank.obstacle(model, s)]
        single = all(s.count.maximum == 1 for s in model.species.values())
        if single and signals and all(_light(model, species) for species in signals):
            return 2 * _MOST_CHAINS, 2 * _MOST_CHAINS
        dear = any(_jacobian_cost(model, species) >= _DEAR for species in signals)
        return 0, _MOST_CHAINS // (1 + dear)

    def shortest_warmup(self, model: Model, chains: int) -> int:
        # Their moves find rare states by scans, without waiting for them.
        banded = all(_in_bands(model, s) for name, s in model.species.items() if name != GLOBALS)
        if _has_span(model) or _crowded(model) or banded:
            return 0
        return min(_WARMUP_EVENTS // chains, _LONGEST_WARMUP)

    def chart(self, model: Model, species: Species, amplitude: str | None) -> Chart:
        if geometry.terms_of(model, species):
            return SignalChart(model, species, amplitude)
        return super().chart(model, species, amplitude)

    def regression(self, model: Model) -> Regression | None:
        likelihood = geometry.likelihood_of(model)
        return SignalRegression(likelihood) if SignalRegression.suits(likelihood) else None

    def regions(self, model: Model) -> dict[str, tuple[str, Tensor]]:
        likelihood = model.likelihood
        if not isinstance(likelihood, LocalSignalLikelihood):
            return {}
        x = likelihood.x
        edges = torch.cat([x[: -1 : _REGION * likelihood.window], x[-1:]]).unique()
        return {
            t.name: (t.template.location or "", edges) for t in likelihood.terms if len(edges) > 2
        }

    def landmarks(self, model: Model) -> Sequence[str]:
        return [
            name
            for name, species in model.species.items()
            if geometry.terms_of(model, species) and species.count.maximum != 1
        ]
