"""What the sampler does by default with signals."""

from collections.abc import Sequence

import torch
from torch import Tensor

from samsara_torch.families.signals import residuals, search
from samsara_torch.families.signals.analysis import roles
from samsara_torch.families.signals.analysis.chart import SignalChart, chart_of
from samsara_torch.families.signals.model.joint import JointLikelihood
from samsara_torch.families.signals.model.likelihood import SignalLikelihood, likelihood_of
from samsara_torch.families.signals.model.regression import SignalRegression
from samsara_torch.families.signals.model.support import Windows
from samsara_torch.families.signals.moves.block_jump import BlockJump
from samsara_torch.families.signals.moves.fisher import FisherMutation
from samsara_torch.families.signals.moves.sweep import FisherSweep
from samsara_torch.families.signals.moves.walk import suits
from samsara_torch.model.chart import Chart
from samsara_torch.model.family import Doubts, Family
from samsara_torch.model.likelihood import Likelihood
from samsara_torch.model.model import Model
from samsara_torch.model.regression import Regression
from samsara_torch.model.society import GLOBALS, Society
from samsara_torch.model.species import Species
from samsara_torch.model.state import State
from samsara_torch.noise import fit, posterior, walk
from samsara_torch.noise.covariance import covariance_of
from samsara_torch.proposals.base import Birth, Mutation
from samsara_torch.proposals.learned import LearnedBirth
from samsara_torch.proposals.split import SplitMerge

_MOST_CHAINS = 32
"""Even on short data these moves hold many numbers per chain, so more chains are not free."""
_EXPENSIVE = 50_000
"""From this cost of a Jacobian (a template's times its parameters), half the chains will do."""
_REGION = 8
"""A convergence region's length in windows: enough that few sources sit on a border."""


def _signals(model: Model) -> list[Species]:
    return [s for s in model.species.values() if likelihood_of(model).is_signal(s.name)]


def _windowed(model: Model) -> bool:
    return not all(term.support.whole for term in likelihood_of(model).terms)


class Signals(Family):
    """`docs/benchmarks.md` measures what each default move buys."""

    def complete(self, model: Model) -> None:
        for species in model.species.values():
            for parameter in roles.angles(model, species):
                species.wrap(parameter)

    def joined(self, first: Likelihood, others: Sequence[Likelihood]) -> Likelihood | None:
        # Windowed templates have a cache of another form.
        parts = [x for x in (first, *others) if isinstance(x, SignalLikelihood) and not x.touched]
        return JointLikelihood(parts) if len(parts) > len(others) else None

    def births(self, model: Model, species: Species, tempered: bool) -> Sequence[Birth]:
        if species in _signals(model) and chart_of(model, species).periods:
            birth = LearnedBirth(rate=0.05)  # `BlockJump` makes most of the births
        elif species.name in getattr(likelihood_of(model).law, "species", ()):
            birth = LearnedBirth()
        else:
            return ()
        birth.seldom_accepted = True
        return [birth]

    def mutations(self, model: Model, species: Species, tempered: bool) -> Sequence[Mutation]:
        likelihood = likelihood_of(model)
        if moves := walk.default_moves(model, species):
            return moves
        if not likelihood.is_signal(species.name):
            # A Fisher matrix knows nothing of what the globals do to templates or to correlations.
            elsewhere = likelihood.coupled or (likelihood.law is not None and likelihood.law.names)
            shaped = likelihood.terms_of(species.name) and not (
                species.name == GLOBALS and elsewhere
            )
            return [FisherMutation(rate=2)] if shaped else ()
        chart = chart_of(model, species)
        moves = [FisherSweep(rate=0.4)]
        if chart.periods:
            moves.append(BlockJump())
        if chart.periods and chart.amplitude and chart.subspace.size <= 2:
            varying = not species.count.fixed and species.count.maximum != 1
            moves += [SplitMerge(rate=0.2)] * varying
        return moves

    def search(
        self, model: Model, society: Society, beta: Tensor, max_count: int
    ) -> tuple[Society, int]:
        return search.search(model, society, beta, max_count)

    def maps_modes(self, model: Model) -> bool:
        # Separate sources would have too many joint modes, and so would the parts of a noise.
        return not (search.has_side_peaks(model) or _windowed(model) or walk.owner(model))

    def price(self, model: Model, state: State) -> Tensor | float:
        return fit.price(model, state)

    def has_kernels(self, model: Model) -> bool:
        suited = [suits(model, chart_of(model, species)) for species in _signals(model)]
        return all(suited) and bool(suited or walk.owner(model))

    def wants_death_rates(self, model: Model) -> bool:
        # A block jump makes its own births and deaths.
        jumps = any(chart_of(model, species).periods for species in _signals(model))
        return not (jumps or model.likelihood.own_species)

    def whitened(self, model: Model, society: Society) -> tuple[Tensor, Tensor] | None:
        likelihood = likelihood_of(model)
        correlated = likelihood.law is not None and likelihood.law.correlated
        return None if _windowed(model) or correlated else likelihood.misfit(society)

    def doubts(self, model: Model, society: Society) -> Doubts:
        found = residuals.doubts(model, society)
        return found._replace(cautions=[*model.cautions, *found.cautions])

    def catalogued(self, model: Model) -> Sequence[str]:
        return walk.catalogued(model)

    def columns(self, model: Model, society: Society) -> dict[str, dict[str, Tensor]]:
        likelihood, law = likelihood_of(model), covariance_of(model)
        if law is None or not (law.changes or len(law.basis)):
            return {}
        cache, linear = likelihood.prepare(society), likelihood.linear if len(law.basis) else None
        x = society[law.changes.name]["position"] if law.changes else law.x[:0]
        parts, found = posterior.decomposed(law, society, cache, x), {}
        if linear:
            found[GLOBALS] = dict(zip(linear.given, parts.coefficients.T[..., None], strict=True))
        if law.changes:
            own = found[law.changes.name] = posterior.change_columns(
                society[law.changes.name], parts
            )
            if linear:
                basis = linear.basis(x.flatten(), False).unflatten(0, x.shape)
                own["level"] = own["level"] + (basis * parts.coefficients[:, None]).sum(2)
        return found

    def noise(self, model: Model, society: Society) -> str | None:
        return residuals.noise_sentence(model, society)

    def chain_range(self, model: Model) -> tuple[int, float]:
        costs = (chart_of(model, s).cost * len(s.names) for s in _signals(model))
        return 0, _MOST_CHAINS // (
            1 + bool(walk.owner(model) or max(costs, default=0) >= _EXPENSIVE)
        )

    def chart(self, model: Model, species: Species, amplitude: str | None) -> Chart:
        if likelihood_of(model).terms_of(species.name):
            return SignalChart(model, species, amplitude)
        return super().chart(model, species, amplitude)

    def regression(self, model: Model) -> Regression | None:
        likelihood = likelihood_of(model)
        return SignalRegression(likelihood) if SignalRegression.suits(likelihood) else None

    def regions(self, model: Model) -> dict[str, tuple[str, Tensor]]:
        found: dict[str, tuple[str, Tensor]] = {}
        for term in likelihood_of(model).terms:
            if isinstance(term.support, Windows):
                x = term.support.axes[0]
                edges = torch.cat([x[: -1 : _REGION * term.support.window[0]], x[-1:]]).unique()
                found |= {term.name: (term.template.locations[0], edges)} if len(edges) > 2 else {}
        return found

    def landmarks(self, model: Model) -> Sequence[str]:
        return [
            name
            for name, species in model.species.items()
            if likelihood_of(model).terms_of(name) and species.count.maximum != 1
        ]
