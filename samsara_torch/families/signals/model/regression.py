"""One real series as a curve through points."""

import torch
from torch import Tensor

from samsara_torch.errors import ConfigError
from samsara_torch.families.signals.model.laws import PoissonLaw
from samsara_torch.families.signals.model.likelihood import SignalLikelihood
from samsara_torch.families.signals.model.noise import MarginalNoise, SpectralNoise
from samsara_torch.model.society import GLOBALS, Society
from samsara_torch.model.state import State
from samsara_torch.noise.covariance import Covariance
from samsara_torch.noise.posterior import Decomposition
from samsara_torch.noise.regression import NoiseRegression

_ELSEWHERE = (
    "The model cannot be evaluated at other x, since {} is tied to the data's own points. Write it "
    "in torch, as a function of x and the parameters alone."
)


class SignalRegression(NoiseRegression):
    likelihood: SignalLikelihood
    used: Tensor

    @staticmethod
    def suits(likelihood: SignalLikelihood) -> bool:
        if likelihood.x.ndim > 1 or likelihood.touched:
            return False
        return likelihood.data["values"].ndim == 1 and not likelihood.noise.complex

    def __init__(self, likelihood: SignalLikelihood) -> None:
        self.likelihood, self.used = likelihood, likelihood.data["used"]
        self.x, self.y = (likelihood.data[key][self.used].numpy() for key in ("x", "values"))
        self.terms = {term.name: term for term in likelihood.terms if not term.stochastic}
        self.parts = [*(name for name in self.terms if name != GLOBALS), None]
        if likelihood.groups is not None and len(set(likelihood.groups)) > 1:
            self.groups = likelihood.groups[self.used.numpy()]
        self.covariance = law = likelihood.law if isinstance(likelihood.law, Covariance) else None
        self.has_background = bool(self.parts[:-1]) and bool(
            likelihood.linear
            or GLOBALS in self.terms
            or likelihood.known.any()
            or (law and (law.changes or any(process.background for process in law.processes)))
        )

    def part(self, society: Society, name: str | None, x: Tensor | None = None) -> Tensor:
        likelihood, linear = self.likelihood, self.likelihood.linear
        if name is not None:
            return self._templates(society, name, x)
        at = likelihood.x[self.used] if x is None else x
        drawn = likelihood.integrated(society, at)
        if linear:
            found = linear.evaluated(self._coefficients(society, drawn), linear.basis(at, False))
        else:
            found = self._templates(society, None, x)
        return found if drawn is None else found + drawn.background

    def _templates(self, society: Society, name: str | None, x: Tensor | None) -> Tensor:
        likelihood = self.likelihood
        if x is None:
            known = likelihood.known if name is None else 0
            return (likelihood.signal(society, name or GLOBALS) + known)[:, self.used]
        total = society.new_zeros(len(x))
        if name is None:
            known = likelihood.known.expand(len(self.used))[self.used]
            if known.min() != known.max():
                raise ConfigError(_ELSEWHERE.format("the known background"))
            total = total + known[0]
        if term := self.terms.get(name or GLOBALS):
            if term.opaque:
                raise ConfigError(_ELSEWHERE.format(term.formula.role))
            # With another length, an array that has a value per datum cannot pass unnoticed.
            padded = torch.cat([x, x[:1]]) if len(x) in (1, len(self.used)) else x
            try:
                each = term.at(padded, society[term.name].values, society.globals)
            except (RuntimeError, IndexError, ValueError) as error:
                raise ConfigError(_ELSEWHERE.format(term.formula.role)) from error
            total = total + society[term.name].sum(each)[:, : len(x)]
        return total

    def _coefficients(self, society: Society, drawn: Decomposition | None) -> Tensor:
        """Of a background from `parts`, [B, k]."""
        assert self.likelihood.linear is not None
        if drawn is not None and drawn.coefficients.shape[1]:
            return drawn.coefficients
        return torch.stack([society.globals[name] for name in self.likelihood.linear.given], 1)

    def offsets(self, society: Society) -> Tensor:
        if not (linear := self.likelihood.linear):
            return super().offsets(society)
        own, smooth = (linear.basis(self.likelihood.x, each) for each in (True, False))
        drawn = self.likelihood.integrated(society, self.likelihood.x[:0], mean=True)
        return self._coefficients(society, drawn) @ (own - smooth)[self.used].T

    def scores(self, society: Society) -> Tensor | None:
        likelihood, zero = self.likelihood, society.new_zeros()
        if isinstance(likelihood.noise, SpectralNoise):
            return None
        state = State(society, likelihood.prepare(society), zero, zero + 1)
        return likelihood.scores(state)[:, self.used]

    def sigma(self, society: Society) -> Tensor | None:
        likelihood, noise = self.likelihood, self.likelihood.noise
        if self.covariance:
            return super().sigma(society)
        if isinstance(noise, SpectralNoise) or (likelihood.law and likelihood.law.correlated):
            return None
        if isinstance(likelihood.law, PoissonLaw):
            return (likelihood.law.unit * likelihood.signal(society)[:, self.used]).sqrt()
        variance = likelihood.variance(society)
        if isinstance(noise, MarginalNoise):
            variance = variance[:, noise.used][:, :1]
        return (variance / noise.precision)[:, self.used].sqrt()
