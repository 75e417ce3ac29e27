"""Signals that add up in noise, and what their moves and searches see of the data."""

import math

import torch
from torch import Tensor

from samsara_torch.families.signals.model.cache import CachedSignals
from samsara_torch.families.signals.model.frames import Approximation, Frame, Pointwise, Whitening
from samsara_torch.model.model import Model
from samsara_torch.model.society import GLOBALS, Society
from samsara_torch.model.state import State
from samsara_torch.noise.covariance import Covariance
from samsara_torch.noise.law import prefixed


class SignalLikelihood(CachedSignals):
    """data = the sum of every individual's template + noise, which by default is Gaussian.

    Args:
        x: Where the data were taken, [n]; any spacing. Templates get it as their first argument.
        data: Real or complex, [n] or [channels, n]. None gives zeros, for a model to simulate from.
        templates: A function, a `Template` or a `NumpyTemplate` per species.
        sigma: The noise's standard deviation: a number, one per point, or a function of global
            parameters by name. Or noise from `parts`, such as Poisson's or a sum of white and
            correlated noise and outliers; or a `NoiseModel`.
        spectrum: Instead of `sigma`, the noise's one-sided power spectral density, as a function
            of frequency and optionally of global parameters by name, or an array over
            `numpy.fft.rfftfreq`.
        background: A function of global parameters and optionally of x, known values, or a
            background from `parts`.
        stochastic: Per species (or "globals"), a function like a template that adds to the noise's
            variance. With `spectrum` it gets frequencies and adds to the spectral density.
        mask: False at gaps, where the data may be NaN. Masked arrays add gaps of their own.
    """

    single_precision = False

    def frame(self, state: State, name: str, approximation: Approximation | None = None) -> Frame:
        """All the data, as each chain of `state` sees them, for the signals of the species `name`.

        The noise in it does not depend on those signals, nor on the globals that follow them.
        """
        society, cache, assumed = state.society, state.cache, approximation or {}
        residual, variance = cache["residual"], cache.get("variance")
        if "reference" in assumed:
            residual, variance = self._linearised_background(state, assumed)
        whitening = self._whitening(state, variance, assumed)
        term, chain = self.signal_term(name), torch.arange(society.size, device=society.device)
        white = whitening.of_noise(residual[:, None])[:, 0]
        return Frame(term, society, cache[term.key], chain, whitening, white)

    def _whitening(
        self, state: State, variance: Tensor | None, assumed: Approximation, frozen: bool = True
    ) -> Whitening:
        """If the noise follows the signal, it does so at the `assumed` one while `frozen`."""
        weight = None if variance is None else variance.rsqrt()
        if "outliers" in assumed:
            root = assumed["outliers"].sqrt().expand(state.society.size, -1)
            weight = root if weight is None else weight * root
        own = prefixed(state.cache)
        if self.law is not None and self.law.follows_signal and frozen:
            usual = (
                assumed["signal"].expand(state.society.size, -1, -1)
                if "signal" in assumed
                else None
            )
            own = self.law.parameters(state.society, usual)
        return Whitening(weight, self.law, own, assumed)

    def _linearised_background(self, state: State, assumed: Approximation) -> tuple[Tensor, Tensor]:
        """The residual [C, m] if the background were linear, and the variance at its reference."""
        cache, shared, columns = state.cache, state.society[GLOBALS].values, assumed["columns"]
        held = shared.index_copy(2, columns, assumed["reference"].expand(len(shared), 1, -1))
        residual = cache["residual"] - (shared - held)[:, 0, columns] @ assumed["slopes"]
        variance = self.floor.expand_as(residual)
        for term in self.terms:
            if term.name == GLOBALS and not term.stochastic:
                residual = residual + (cache[term.key] - term(held, {}))[:, 0]
            elif term.stochastic:
                each = term(held, {}) if term.name == GLOBALS else cache[term.key]
                variance = variance + each.sum(1)
        return residual, variance

    def approximation(self, one: State, widths: Tensor | None = None) -> Approximation:
        """That which suits the single chain `one`.

        Given the `widths` [G] of the globals' prior, it has the background follow the signals.
        """
        found, cache = Approximation(), one.cache
        scaled = cache["residual"] * cache.get("variance", self.floor).rsqrt()
        if self.law is not None and (outliers := self.law.outliers(scaled)) is not None:
            found["outliers"] = outliers[0]
        if self.law is not None and self.law.follows_signal:
            found["signal"] = self._signal(self.prepare(one.society))[0]  # type: ignore[index]
        background = [term for term in self.terms_of(GLOBALS) if not term.stochastic]
        if widths is None or not background:
            return found
        shared = one.society[GLOBALS]
        slopes = background[0].linearised(shared.values, {})[1][0, 0]
        taken = {n for term in self.terms for n in term.shared} | {*getattr(self.law, "names", ())}
        free = (slopes != 0).any(1).tolist()
        columns = [i for i, name in enumerate(shared.names) if free[i] and name not in taken]
        if not columns:
            return found
        index = torch.tensor(columns, device=slopes.device)
        whitening, widths = self._whitening(one, cache.get("variance"), dict(found)), widths[index]
        white = whitening((slopes[index] * widths[:, None])[None])[0]
        # The prior's width keeps the response small where the data do not fix a parameter.
        metric = white @ white.T + torch.ones_like(widths).diag()
        response = torch.linalg.solve(metric, white) * widths[:, None]
        follow = whitening.rows(0 * index).transposed(response).nan_to_num(0, 0, 0)
        found |= {"columns": index, "reference": shared.values[0, 0, index]}
        # Contiguous, as a checkpoint gives them back, so that products are rounded alike.
        return found | {"slopes": slopes[index].contiguous(), "follow": follow.contiguous()}

    def has_pointwise(self) -> bool:
        """Whether compiled code can follow the whitening."""
        foreign = self.law and self.law.correlated and not isinstance(self.law, Covariance)
        return self.noise.low_rank() is not None and self.x.ndim == 1 and not foreign

    def pointwise(self, frame: Frame) -> Pointwise | None:
        """The whitening of `frame` for compiled code, if it `has_pointwise`."""
        parts, assumed = self.noise.low_rank(), frame.whitening.approximation
        covariance = self.law if isinstance(self.law, Covariance) else None
        if parts is None or not self.has_pointwise():
            return None
        scale, slopes, follow = parts
        if "follow" in assumed:
            slopes, follow = assumed["slopes"], assumed["follow"]
        integrated = "follow" not in assumed
        used, size = self.noise.used, len(self.x)
        return Pointwise(self.x, size, scale, used, slopes, follow, integrated, covariance)

    def globals_act_pointwise(self, state: State) -> bool:
        """Whether `densities` is all that the globals do to the likelihood."""
        own, law = self.terms_of(GLOBALS), self.law
        others = any(term.stochastic and term not in own for term in self.terms)
        simple = law is None or not (law.correlated or prefixed(state.cache))
        return simple and not (others or self.coupled) and all(t.formula.fusable for t in own)

    def without_sources(self, state: State) -> Tensor:
        """The whitened data [C, m] that are left for the background and the noise."""
        backgrounds = (term for term in self.terms_of(GLOBALS) if not term.stochastic)
        return sum((state.cache[term.key][:, 0] for term in backgrounds), state.cache["residual"])

    def densities(self, data: Tensor, values: Tensor) -> Tensor:
        """The log-likelihoods [C, m] of such `data`, but for a constant, at `values` [C, G]."""
        variance = self.floor
        for term in self.terms_of(GLOBALS):
            each = term(values[:, None], {})[:, 0]
            data, variance = (data, variance + each) if term.stochastic else (data - each, variance)
        if self.law is not None:
            return self.law.log_density(data, variance if self.noisy else None, {})
        return -(data.square() / variance + variance.log()) / 2

    def linearise(
        self, name: str, values: Tensor, state: State, alive: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Contributions [B, K, m'], Jacobian J [B, K, P, m'] and misfit e [B, m'] near `values`.

        Unlike a frame, this serves the globals and species that add to the noise. J J' is the
        Fisher matrix, and J e the gradient if the chain holds `values` [B, K, P]. Those that are
        not `alive` [B, K] may be left out.
        """
        cache, parts = state.cache, []
        weight = cache.get("variance", self.floor[None]).rsqrt()
        outliers = self.law.outliers(cache["residual"] * weight) if self.law else None
        robust = weight if outliers is None else weight * outliers.sqrt()
        whiten = Whitening(robust, self.law, prefixed(cache))
        misfit = whiten(cache["residual"][:, None])[:, 0]
        for term in self.terms_of(name):
            each, jacobian = term.linearised(values, state.society.globals, alive)
            if term.stochastic:
                factor = weight.square()[:, None] / math.sqrt(2)
                excess = (misfit.square() - 1) / math.sqrt(2)
                parts.append((each * factor, jacobian * factor[:, None], excess))
            else:
                parts.append(
                    (whiten(each), whiten(jacobian.flatten(1, 2)).view_as(jacobian), misfit)
                )
        each, jacobian, misfit = (torch.cat(pieces, -1) for pieces in zip(*parts, strict=True))
        return each, jacobian, misfit

    def scores(self, state: State) -> Tensor:
        """The residual [C, m] as numbers that are standard normal if the model is right."""
        residual = state.cache["residual"]
        whitening = self._whitening(state, state.cache.get("variance"), {}, frozen=False)
        scaled = whitening(residual[:, None])[:, 0]
        return (
            scaled if self.law is None else self.law.scores(residual, scaled, whitening.parameters)
        )

    def simulate(self, society: Society, noise: bool) -> Tensor:
        if not noise:
            return self.signal(society)
        cache = self.prepare(society)
        variance = cache.get("variance", self.floor)
        if self.law is not None:
            signal = self.signal(society)
            scale = self.noise.colour(variance.sqrt() + society.new_zeros(1))
            return self.law.draw(signal, scale, prefixed(cache))
        return self.signal(society) + self.noise.colour(
            variance.sqrt() * society.randn(len(self.white))
        )


def likelihood_of(model: Model) -> SignalLikelihood:
    assert isinstance(model.likelihood, SignalLikelihood)
    return model.likelihood


def templated(model: Model, name: str) -> bool:
    """Whether the likelihood of any model has a template for the species `name`."""
    return isinstance(model.likelihood, SignalLikelihood) and bool(model.likelihood.terms_of(name))
