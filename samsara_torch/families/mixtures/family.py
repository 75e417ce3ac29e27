"""What the sampler does by default with a mixture."""

from collections.abc import Sequence

from torch import Tensor

from samsara_torch.families.mixtures.chart import GaussianChart
from samsara_torch.families.mixtures.gibbs import BlockedGibbs, is_conjugate
from samsara_torch.families.mixtures.groups import has_groups
from samsara_torch.families.mixtures.likelihood import GaussianMixture
from samsara_torch.families.mixtures.regroup import Regroup
from samsara_torch.families.mixtures.search import search
from samsara_torch.model.chart import Chart
from samsara_torch.model.family import Family
from samsara_torch.model.model import Model
from samsara_torch.model.society import Society
from samsara_torch.model.species import Species
from samsara_torch.proposals.base import Birth, Mutation
from samsara_torch.proposals.births import PriorBirth
from samsara_torch.proposals.mutations import GaussianMutation
from samsara_torch.proposals.split import SplitMerge

_CHAINS = 128
"""A mixture's moves have many small operations, and its chains mix fast."""
_FEW_COLUMNS = 2
"""With more, a component has too many parameters to guess: `SplitMerge` is hardly ever accepted and
`LearnedBirth` fits noise. The operations are no longer small, either."""
_REGROUP_BESIDE, _REGROUP_ALONE = 0.03, 0.3
"""Its rate beside `SplitMerge` and in its place. It costs four to ten Gibbs steps."""


def _is_wide(model: Model) -> bool:
    """Whether the components are Gaussians in many columns, which `Regroup` can serve."""
    likelihood = model.likelihood
    return (
        isinstance(likelihood, GaussianMixture)
        and has_groups(model, model.species[likelihood.species])
        and likelihood.layout.dimension > _FEW_COLUMNS
    )


class Mixtures(Family):
    def births(self, model: Model, species: Species, tempered: bool) -> Sequence[Birth]:
        return [PriorBirth()] if has_groups(model, species) and _is_wide(model) else ()

    def mutations(self, model: Model, species: Species, tempered: bool) -> Sequence[Mutation]:
        if not has_groups(model, species):
            return ()
        gibbs = is_conjugate(model, species) and not tempered
        step = BlockedGibbs() if gibbs else GaussianMutation()
        if species.count.maximum == 1:
            return [step]
        if gibbs and not species.count.fixed and not _is_wide(model):
            return [step, SplitMerge(rate=2), Regroup(rate=_REGROUP_BESIDE)]
        return [step, Regroup(rate=_REGROUP_ALONE)]

    def search(
        self, model: Model, society: Society, beta: Tensor, max_count: int
    ) -> tuple[Society, int] | None:
        return search(model, society, beta, max_count)

    def fewest_chains(self, model: Model) -> int:
        return 0 if _is_wide(model) else _CHAINS

    def chart(self, model: Model, species: Species, amplitude: str | None) -> Chart:
        likelihood = model.likelihood
        if isinstance(likelihood, GaussianMixture) and likelihood.species == species.name:
            return GaussianChart(species, likelihood.layout)
        return super().chart(model, species, amplitude)
