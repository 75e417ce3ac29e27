"""Whether single precision has kept the digits that the posterior depends on."""

import math

import torch
from torch import Tensor

from samsara_torch.errors import ConfigError
from samsara_torch.model.model import Model
from samsara_torch.model.society import Society

_TOLERANCE = 0.05
"""Nats of rounding noise. They shift probabilities by less than a usual run's own error."""


def require_precision(model: Model, dtype: torch.dtype) -> None:
    """Refuse single precision for a model that is known to lose too many digits in it."""
    if dtype != torch.float64 and not model.likelihood.single_precision:
        narrow = [f"The prior of {n!r}" for n, s in model.species.items() if not s.fits_float32()]
        culprit = narrow[0] if narrow else type(model.likelihood).__name__
        raise ConfigError(f"{culprit} needs dtype=float64 to stay exact.")


def rounding_problems(model: Model, exact: Model, society: Society) -> list[str]:
    """Compare `model` at `society` with `exact`, its twin in double precision, at a nearby point.

    That point is drawn within the rounding of the parameters. So the comparison notices digits lost
    in the total, on the way to it, and in the parameters themselves.
    """
    if society.dtype == torch.float64:
        return []
    epsilon, near = torch.finfo(society.dtype).eps, society.to("cpu", torch.float64)
    rounded = _log_posterior(model, society).cpu().double()
    for name in near:
        values = near[name].values * (1 + epsilon * (torch.rand_like(near[name].values) - 0.5))
        near = near.replace(name, near[name].like(values, near[name].alive).normalised())
    # An error that all chains share does no harm, and a bound may catch one chain by chance.
    errors = (_log_posterior(exact, near) - rounded).nan_to_num(0, 0, 0)
    scatter = (errors - errors.median()).abs().sort().values
    noise = max(float(scatter[3 * len(scatter) // 4]), epsilon * float(rounded.abs().median()) / 4)
    if noise < _TOLERANCE:
        return []
    return [
        f"In float32, rounding moves the log-posterior (about {float(rounded.median()):.3g}) by "
        f"{noise:.2g}, which biases the draws. Start again with dtype=float64."
    ]


def _log_posterior(model: Model, society: Society) -> Tensor:
    total = model.log_prior(society)
    rows = (total > -math.inf).nonzero()[:, 0]
    return total.index_add(0, rows, model.likelihood(society.rows(rows))) if len(rows) else total
