"""A density of faint sources' shapes that follows a whole scan of the residuals.

Most faint sources are each too improbable to be seen in warm-up, yet together they hold much of the
count's variance, and one that only the prior proposes lives for very long. So each basis of the
scan has a Gaussian, and a copy of it at each shift, weighted by the match there.
Shapes: G bases, T shifts, Q shape parameters, n points.
"""

import math

import torch
from torch import Tensor

from samsara_torch.families.signals.scan import Scan
from samsara_torch.families.signals.span_fit import Residual
from samsara_torch.model.coordinates import Coordinates
from samsara_torch.proposals import density
from samsara_torch.proposals.base import categorical

Haze = dict[str, Tensor]
"""A `Density` of G Gaussians at the middle shift, and `step` [G, Q] from one shift to the next.
`level` [G, T] and `cumulative` [G T] are those of the copies. A template slides along one
parameter, so all this is without the chart's shears: `plain` [Q, Q] takes them out, and `sheared`
is its inverse."""

_BASES, _CELLS, _LOT = 2048, 2**22, 64
"""At most so many bases, and copies of them; and the bases that are measured at a time."""
_GAIN = 4.0
"""A Gaussian is as wide as a peak of so many nats, which is about the spacing of the bases."""
_FLATTER = 0.9
"""The power of the likelihood in a copy's weight."""
_BRIGHTEST = 256
"""So many copies share the highest weight, since their peaks have Gaussians of their own."""


def measured(scan: Scan, residuals: list[Residual]) -> Haze | None:
    """The haze that suits all of the `residuals`, unless no basis has a sound Gaussian."""
    chart, total = residuals[0].chart, None
    for residual in residuals:
        values, step, gains = scan.gains(residual)
        total = _FLATTER * gains if total is None else total.logaddexp(_FLATTER * gains)
    assert total is not None
    total = total.minimum(total.flatten().topk(min(_BRIGHTEST, total.numel() // 8 + 1)).values[-1])
    number = min(len(total), _BASES, max(1, _CELLS // total.shape[1]))
    rows = total.logsumexp(1).topk(number).indices
    values, step, total = values[rows], step[rows], total[rows].to(values.dtype)

    # Noise gives each basis an orientation at random.
    noisy = residuals[0].holding(torch.randn_like(residuals[0].series))
    fits = [noisy.fitted(lot, 0) for lot in values.split(_LOT)]
    gain, metric = torch.cat([f.gain for f in fits]), torch.cat([f.metric for f in fits])
    unit, spread = torch.ones_like(metric[..., 0]).diag_embed(), chart.spread[chart.shape]
    metric = (metric - unit) * (_GAIN / gain)[:, None, None] + unit
    plain = torch.ones_like(chart.spread).diag_embed()
    for row, column, entry in chart.shears:
        plain[row, column] = entry
    plain = plain[chart.shape][:, chart.shape]
    covariance = (plain * spread) @ torch.linalg.inv_ex(metric).inverse @ (plain * spread).T
    step = step[:, None] * (chart.shape == scan.column)
    mean = chart.forward(values).index_select(1, chart.shape) @ plain.T
    found = density.gaussians(torch.ones_like(gain), mean, covariance)
    sound = found["level"].isfinite() & (total > -math.inf).any(1)
    if not sound.any():
        return None
    haze = {key: x[sound] for key, x in (found | {"step": step}).items()}
    shares = total[sound].flatten().log_softmax(0)
    haze["level"] = shares.view(-1, total.shape[1]) + haze["level"][:, None] + math.log(len(gain))
    sheared = torch.linalg.inv(plain / spread[:, None] * spread) * spread[:, None] / spread
    return haze | {"cumulative": shares.exp().cumsum(0), "plain": plain, "sheared": sheared}


def _nearest(haze: Haze, rows: Tensor | slice, whitened: Tensor) -> tuple[Tensor, Tensor]:
    """The shift [G, n] whose copy is nearest to `whitened` [G, Q, n] offsets, and what is left."""
    along = haze["step"][rows, None] @ haze["whiten"][rows]  # [G, 1, Q]
    shift = (along @ whitened).div_(along.square().sum(2, keepdim=True).clamp(min=1e-30)).round_()
    return shift[:, 0], whitened.addcmul_(along.mT, shift, value=-1)


def draw(haze: Haze, uniform: Tensor, normal: Tensor, coordinates: Coordinates) -> Tensor:
    """Draws [n, Q] from `uniform` [n] and `normal` [n, Q] numbers.

    One that is nearer to another copy is NaN, so that a point's density has one term per basis.
    """
    index, shifts = categorical(haze["cumulative"], uniform), haze["level"].shape[1]
    rows, shift = index // shifts, index % shifts - shifts // 2
    offset = (haze["factor"][rows] * normal[:, None]).sum(2)
    offset = coordinates.direct(offset + haze["step"][rows] * shift[:, None])
    own = _nearest(haze, rows, normal[..., None].clone())[0] == 0
    return (haze["mean"][rows] + offset).where(own, math.nan) @ haze["sheared"].T


def log_density(haze: Haze, u: Tensor, coordinates: Coordinates) -> Tensor:
    """That [n] of `draw` at `u` [n, Q]."""
    offsets = density.offsets_of(u @ haze["plain"].T, haze["mean"], coordinates)
    shift, left = _nearest(haze, slice(None), torch.bmm(haze["whiten"].mT, offsets.mT))
    shifts = haze["level"].shape[1]
    inside = shift.add_(shifts // 2).nan_to_num(0).clamp(0, shifts - 1)
    level = haze["level"].gather(1, inside.long()).where(inside == shift, -math.inf)
    return level.sub_(left.square_().sum(1), alpha=0.5).logsumexp(0)
