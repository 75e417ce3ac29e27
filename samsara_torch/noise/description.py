"""A sentence for the report on what noise was assumed, and what was found. Shapes: B draws."""

from collections.abc import Sequence

import torch
from torch import Tensor

from samsara_torch.model.model import Model
from samsara_torch.model.society import Society
from samsara_torch.noise.covariance import Covariance, covariance_of
from samsara_torch.noise.law import prefixed
from samsara_torch.noise.terms import SIGNAL, SOURCES, Term

_CLEAR = 0.25
"""A term is found if 95% of the draws put its amplitude above this quantile of its prior."""
_PRIOR_DRAWS = 256
"""Enough to find that quantile."""
_TOGETHER = 0.5
"""Terms may stand in for each other. The largest is named if their sum is surely this share of the
white noise."""


def _listed(words: Sequence[str], joint: str = "and") -> str:
    return f" {joint} ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _found(law: Covariance, prior: Society, society: Society, white: float) -> list[Term]:
    """Those of the terms with a sampled amplitude that the data call for."""

    def amplitude(term: Term, draws: Society) -> Tensor:
        return term.values(draws.globals, draws.new_zeros())["amplitude"].abs()

    terms = _optional(law)
    found = [
        t
        for t in terms
        if amplitude(t, society).quantile(0.05) > amplitude(t, prior).quantile(_CLEAR)
    ]
    alike = [t for t in terms if t.scaled_by not in (SIGNAL, SOURCES) and not t.background]
    if alike and not any(term is other for term in alike for other in found):
        sizes = torch.stack([amplitude(term, society) for term in alike])
        if sizes.norm(dim=0).quantile(0.05) > _TOGETHER * white:
            found.append(alike[int(sizes.median(1).values.argmax())])
    return found


def _optional(law: Covariance) -> list[Term]:
    terms = [*(term for term in law.whites if term.scaled_by == SIGNAL), *law.processes, *law.dense]
    return [term for term in terms if isinstance(term.arguments.get("amplitude"), str)]


def described(model: Model, society: Society) -> str | None:
    """For draws of equal weight; None unless the noise is a sum of parts."""
    if (law := covariance_of(model)) is None:
        return None
    prior = model.draw(_PRIOR_DRAWS, dict.fromkeys(model.species, 1), seed=0)
    variance = prefixed(model.likelihood.prepare(society))["white"]
    white = float(variance[:, law.seen].sqrt().median()) / law.scale
    present = _found(law, prior, society, white)
    found = [f"independent noise of about {white:.3g}"] * (white > 0)
    absent = [t.label for t in _optional(law) if not any(t is other for other in present)]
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
