"""What the sampler does by default with a mixture."""

from collections.abc import Sequence

from samsara_torch.families.mixtures.chart import GaussianChart
from samsara_torch.families.mixtures.gibbs import BlockedGibbs, is_conjugate
from samsara_torch.families.mixtures.likelihood import GaussianMixture
from samsara_torch.model.chart import Chart
from samsara_torch.model.family import Family
from samsara_torch.model.model import Model
from samsara_torch.model.species import Species
from samsara_torch.proposals.base import Mutation
from samsara_torch.proposals.split import SplitMerge

_CHAINS = 128
"""A mixture's moves have many small operations, and its chains mix fast."""


class Mixtures(Family):
    def mutations(self, model: Model, species: Species, tempered: bool) -> Sequence[Mutation]:
        if tempered or not is_conjugate(model, species):
            return ()
        return [BlockedGibbs()] + [SplitMerge(rate=2)] * (not species.count.fixed)

    def fewest_chains(self, model: Model) -> int:
        return _CHAINS

    def chart(self, model: Model, species: Species, amplitude: str | None) -> Chart:
        likelihood = model.likelihood
        if isinstance(likelihood, GaussianMixture) and likelihood.species == species.name:
            return GaussianChart(species, likelihood.layout)
        return super().chart(model, species, amplitude)
