"""What the sampler does by default with a mixture."""

import math
from collections.abc import Sequence

from torch import Tensor

from samsara_torch.families.mixtures.births import NoiseBirth
from samsara_torch.families.mixtures.cautions import held_by_noise, made_by_ties, scaled_by_outliers
from samsara_torch.families.mixtures.chart import GaussianChart
from samsara_torch.families.mixtures.gibbs import BlockedGibbs, NoiseGibbs, is_conjugate
from samsara_torch.families.mixtures.groups import has_groups
from samsara_torch.families.mixtures.hierarchy import hierarchy_of
from samsara_torch.families.mixtures.likelihood import GaussianMixture
from samsara_torch.families.mixtures.noise import NoisyMixture
from samsara_torch.families.mixtures.recount import Recount
from samsara_torch.families.mixtures.regroup import Regroup
from samsara_torch.families.mixtures.search import search
from samsara_torch.families.mixtures.species import MixtureSpecies
from samsara_torch.families.mixtures.telescope import Telescope
from samsara_torch.model.chart import Chart
from samsara_torch.model.family import Doubts, Family
from samsara_torch.model.model import Model
from samsara_torch.model.society import GLOBALS, Society
from samsara_torch.model.species import Species
from samsara_torch.proposals.base import Birth, Mutation
from samsara_torch.proposals.births import PriorBirth
from samsara_torch.proposals.mutations import GaussianMutation, WeightExchange
from samsara_torch.proposals.split import SplitMerge

_CHAINS = 64
"""The fewest by default in one column, where a step's fixed cost dominates and chains mix fast."""
_LEARNABLE = 3
"""The most columns in which a birth density is learned. With more it is slow, and fits noise."""
_REGROUPING = 0.3
"""The rate of `Regroup` beside `SplitMerge`. A step costs about four of Gibbs on few points."""
_TELESCOPE = 12.0
"""The rate of `Telescope`. The other moves are needed only for counts that warm-up has not seen."""
_WEIGHTS = 0.25
"""The rate of steps of the weights beside the others: they are one parameter among a few."""
_FEW_POINTS = 50
"""Beyond this many points `Regroup` costs up to twenty Gibbs steps, so its rate falls as 1 / n."""
_USEFUL_REGROUPING = 0.02
"""Where it alone changes the grouping, this acceptance earns it as many steps as Gibbs."""


def _columns(model: Model) -> int:
    """The data's columns if `Regroup` can serve the components, and otherwise 0."""
    likelihood = model.likelihood
    if isinstance(likelihood, GaussianMixture):
        return likelihood.layout.dimension * has_groups(model, model.species[likelihood.species])
    return 0


def _splits_blindly(model: Model, species: Species) -> bool:
    """A split guessed in parameter space is cheap, but seldom right in more than one column."""
    return is_conjugate(model, species) and not species.count.fixed and _columns(model) == 1


class Mixtures(Family):
    def births(self, model: Model, species: Species, tempered: bool) -> Sequence[Birth]:
        if has_groups(model, species) and isinstance(model.likelihood, NoisyMixture):
            return [NoiseBirth(prior_share=0.5)]
        return [PriorBirth()] if has_groups(model, species) and _columns(model) > _LEARNABLE else ()

    def mutations(self, model: Model, species: Species, tempered: bool) -> Sequence[Mutation]:
        if isinstance(model.likelihood, NoisyMixture) and species.name == GLOBALS and not tempered:
            return [NoiseGibbs()]
        whole = (
            [Telescope(rate=_TELESCOPE)] if hierarchy_of(model, species) and not tempered else []
        )
        if not has_groups(model, species):
            return whole and [GaussianMutation(), WeightExchange(_WEIGHTS), *whole]
        gibbs = is_conjugate(model, species) and not tempered
        steps: list[Mutation] = [BlockedGibbs() if gibbs else GaussianMutation(), *whole]
        if species.count.maximum == 1:
            return steps
        # With larger concentrations, few components are empty.
        sparse = isinstance(species, MixtureSpecies) and float(species.alpha[2]) < 1
        recounts = [Recount()] if sparse and not species.count.fixed else []
        if gibbs and _splits_blindly(model, species):
            share = min(1.0, _FEW_POINTS / (model.likelihood.size or 1))
            return [*steps, SplitMerge(rate=2), Regroup(rate=_REGROUPING * share), *recounts]
        regroup = Regroup()
        regroup.useful = _USEFUL_REGROUPING
        return [*steps, regroup, *recounts]

    def has_kernels(self, model: Model) -> bool:
        return any(hierarchy_of(model, species) for species in model.species.values())

    def wants_death_rates(self, model: Model) -> bool:
        return not self.has_kernels(model)

    def search(
        self, model: Model, society: Society, beta: Tensor, max_count: int
    ) -> tuple[Society, int] | None:
        brief = any(_splits_blindly(model, species) for species in model.species.values())
        return search(model, society, beta, max_count, brief)

    def doubts(self, model: Model, society: Society) -> Doubts:
        likelihood, cautions = model.likelihood, list(model.cautions)
        # Under another density, such as one of counts, ties and long tails may be as expected.
        if isinstance(likelihood, GaussianMixture):
            if isinstance(likelihood, NoisyMixture):
                cautions += held_by_noise(likelihood, society)
            else:
                cautions += scaled_by_outliers(likelihood, model.species[likelihood.species])
            cautions += made_by_ties(likelihood, society[likelihood.species])
        return Doubts(cautions=cautions)

    def chain_range(self, model: Model) -> tuple[int, float]:
        return 0 if _columns(model) > 1 else _CHAINS, math.inf

    def chart(self, model: Model, species: Species, amplitude: str | None) -> Chart:
        likelihood = model.likelihood
        if isinstance(likelihood, GaussianMixture) and likelihood.species == species.name:
            return GaussianChart(species, likelihood.layout)
        return super().chart(model, species, amplitude)
