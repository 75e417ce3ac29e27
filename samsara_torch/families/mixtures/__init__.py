"""Points drawn from a mixture whose components are the individuals."""

from samsara_torch.families.mixtures.family import Mixtures
from samsara_torch.families.mixtures.likelihood import MixtureLikelihood

# Set here, since the family's moves import the likelihood.
MixtureLikelihood.family = Mixtures()
