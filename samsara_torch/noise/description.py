"""A sentence for the report on what noise was assumed, and what was found. Shapes: B draws."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from samsara_torch.model.model import Model
from samsara_torch.model.society import Society
from samsara_torch.noise.covariance import Covariance, covariance_of
from samsara_torch.noise.law import prefixed
from samsara_torch.noise.terms import SIGNAL, SOURCES, Dense, Process, Term

_DOUBT = 0.05
"""A term is found if all but this share of the draws have it."""
_VISIBLE = 9.0
"""A draw has a process if its squared correlations add up to this over pairs of points, which is
three sigma. Its amplitude would not tell, since a process that is fast enough is white."""
_NEIGHBOURS = 16
"""The pairs are up to this many points apart."""
_LAGS = 256
"""Quantiles of their lags that stand for all of them."""
_CLEAR = 0.25
"""A draw has a term that grows with the signal if its amplitude is above this prior quantile."""
_PRIOR_DRAWS = 256
"""Enough to find that quantile."""


def _listed(words: Sequence[str], joint: str = "and") -> str:
    return f" {joint} ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _amplitude(term: Term, society: Society) -> Tensor:
    return term.values(society.globals, society.new_zeros())["amplitude"].abs()


def _covariance(term: Term, society: Society, lags: Tensor) -> Tensor:
    """Of a process at `lags` [L], as [B, L]."""
    values = {k: x[:, None] for k, x in term.values(society.globals, society.new_zeros()).items()}
    if isinstance(term, Dense) and term.kernel:
        return term.kernel(lags, **values)
    assert isinstance(term, Process)
    found = society.new_zeros(len(lags))
    for a, b, decay, rate in term.blocks(**values):
        turned = lags * (0 if rate is None else rate)
        found += (-decay * lags).exp() * (a * turned.cos() + b * lags * (turned / math.pi).sinc())
    return found


def _found(law: Covariance, prior: Society, society: Society, white: Tensor) -> list[Term]:
    """The terms with a sampled amplitude that the data call for, beside a `white` variance [B]."""
    x, terms = law.filter.x, _optional(law)
    lags = torch.cat([x[k:] - x[:-k] for k in range(1, _NEIGHBOURS + 1)]).sort().values
    pairs, lags = len(lags), lags[torch.linspace(0, len(lags) - 1, _LAGS).long()]

    def visible(*some: Term) -> bool:
        variance = white + sum(_amplitude(term, society).square() for term in some)
        correlation = sum(_covariance(term, society, lags) for term in some) / variance[:, None]
        return bool(pairs * correlation.square().mean(1).quantile(_DOUBT) > _VISIBLE)

    def large(term: Term) -> bool:
        least = _amplitude(term, society).quantile(_DOUBT)
        return bool(least > _amplitude(term, prior).quantile(_CLEAR))

    found = [t for t in terms if (large if t.scaled_by in (SIGNAL, SOURCES) else visible)(t)]
    # Processes may stand in for each other. The largest is then named for their sum.
    if not _fast(found) and (alike := _fast(terms)) and visible(*alike):
        found.append(max(alike, key=lambda term: float(_amplitude(term, society).median())))
    return found


def _fast(terms: Sequence[Term]) -> list[Term]:
    """Those that are neither a background nor scaled by the signal."""
    return [t for t in terms if t.scaled_by not in (SIGNAL, SOURCES) and not t.background]


def _optional(law: Covariance) -> list[Term]:
    terms = [*(term for term in law.whites if term.scaled_by == SIGNAL), *law.processes, *law.dense]
    return [term for term in terms if isinstance(term.arguments.get("amplitude"), str)]


def described(model: Model, society: Society) -> str | None:
    """For draws of equal weight; None unless the noise is a sum of parts."""
    if (law := covariance_of(model)) is None:
        return None
    prior = model.draw(_PRIOR_DRAWS, dict.fromkeys(model.species, 1), seed=0)
    variance = prefixed(model.likelihood.prepare(society))["white"]
    variance = variance[:, law.seen].median(1).values / law.scale**2
    present = _found(law, prior, society, variance)
    unclear = [t for t in _optional(law) if not any(t is other for other in present)]
    variance = variance + sum(_amplitude(term, society).square() for term in _fast(unclear))
    white, absent = float(variance.median().sqrt()), [term.label for term in unclear]
    found = [f"independent noise of about {white:.3g}"] * (white > 0)
    for term in present:
        values = term.values(society.globals, society.new_zeros())
        ends = torch.stack(list(values.values())).quantile(law.x.new_tensor([0.5, 0.05, 0.95]), 1)
        details = [
            "{} {:.3g} [{:.3g}, {:.3g}]".format(key, *column)
            for key, column in zip(values, ends.T.tolist(), strict=True)
            if key in ("amplitude", "timescale", "period")
        ]
        found.append(f"{term.label} ({', '.join(details)})")
    if law.spikes:
        likely = int(((law.outlying(society) > 0).double().mean(0) > 0.5).sum())
        (found if likely else absent).append(f"{likely or ''} outlier{'s' * (likely != 1)}".strip())
    if law.clipping:
        found.append(f"{int((law.side != 0).sum())} clipped values")
    labels = [term.label for term in law.terms if term is not law.changes]
    text = f"The noise was allowed to hold {_listed(list(dict.fromkeys(labels)))}. "
    text += f"The run found {_listed(found) or 'nothing more'}"
    return text + f", and no clear sign of {_listed(absent, 'or')}" * bool(absent) + "."
