"""How much another value of an integer or a category changes a template."""

from torch import Tensor

from samsara_torch.families.signals.templates import Term
from samsara_torch.model.society import Society
from samsara_torch.model.species import Species
from samsara_torch.model.switches import Switches

_FINEST = 0.25
"""In cells. Values with unrelated templates then do not overlap, and the points of one cell do."""


def resolutions(term: Term, species: Species, society: Society, usual: Tensor) -> Tensor:
    """`usual` [P], but for discrete columns how far each moves to make another template.

    They have no derivative, so the next value stands in, at `society`'s one individual per row.
    """
    values, switches, found = society[species.name].values, Switches(species), usual.clone()
    own = term(values, society.globals)[:, 0]
    for column, axis in zip(switches.columns, switches.axes, strict=True):
        new = switches.stepped(values, axis)
        new = new.where(species.supports(new, society)[..., None], values)
        change = (term(new, society.globals)[:, 0] - own).norm(dim=1) / own.norm(dim=1)
        change = change.nanmedian()  # the root of 2 if they are unrelated
        cells = ((1 - change.square() / 2) / change).clamp(min=_FINEST)
        found[column] = found[column].fmin(cells * species.coordinates.cell[column])
    return found
