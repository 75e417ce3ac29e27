"""What the plot of a fit shows of a `Covariance`. Shapes: B societies, n points in use."""

from torch import Tensor

from samsara_torch.model.likelihood import Likelihood
from samsara_torch.model.regression import Regression
from samsara_torch.model.society import Society
from samsara_torch.noise.covariance import Covariance
from samsara_torch.noise.law import prefixed
from samsara_torch.noise.posterior import decomposed


class NoiseRegression(Regression):
    """For a `likelihood` whose noise may be a `covariance`, and of whose points some are `used`."""

    likelihood: Likelihood
    covariance: Covariance | None
    used: Tensor | slice

    def sigma(self, society: Society) -> Tensor | None:
        if self.covariance is None:
            return None
        white = prefixed(self.likelihood.prepare(society))["white"]
        return white[:, self.used].sqrt() / self.covariance.scale

    def independent(self, society: Society) -> Tensor | None:
        law = self.covariance
        if not (law and (law.dense or not all(process.background for process in law.processes))):
            return None
        cache = self.likelihood.prepare(society)
        return decomposed(law, society, cache, law.x[:0], mean=True).independent[:, self.used]

    def outliers(self, society: Society) -> Tensor | None:
        law = self.covariance
        return law.outlying(society)[:, self.used] if law and law.spikes else None
