"""Partitions: a field that is described by an unknown number of cells or layers.

Shapes: B societies, S slots, D axes, F fields, G points, m data. N is S plus the ends of `Layers`,
which are global parameters.
"""

from samsara_torch.families.partitions.family import Partitions
from samsara_torch.families.partitions.forward import ForwardLikelihood
from samsara_torch.families.partitions.likelihood import FieldLikelihood

# Set here, since the family's moves import the likelihood.
FieldLikelihood.family = ForwardLikelihood.family = Partitions()
