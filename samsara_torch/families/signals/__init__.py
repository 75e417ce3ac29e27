"""Templates that add up in Gaussian noise."""

from samsara_torch.families.signals.family import Signals
from samsara_torch.families.signals.model.likelihood import SignalLikelihood

# Set here, since the family's moves import the likelihood.
SignalLikelihood.family = Signals()
