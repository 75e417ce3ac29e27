"""The paper's birth of a Gaussian component."""

from samsara_torch.families.mixtures.wishart import NormalInverseWishart
from samsara_torch.proposals.births import PriorBirth


class NIWBetaBirth(PriorBirth):
    """A Gaussian component from its Normal-Inverse-Wishart prior, with a Beta(1, k) weight.

    Args:
        rate: How often it is tried, relative to the other moves.
    """

    def setup(self) -> None:
        self.require(
            self.species.simplex and isinstance(self.species.prior, NormalInverseWishart),
            "it needs a MixtureSpecies with a NormalInverseWishart prior; use birth=prior",
        )
        super().setup()
