"""The one interface through which a kind of problem reaches the sampler."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from samsara_torch.model.additive import additive
from samsara_torch.model.chart import Chart
from samsara_torch.model.society import Society
from samsara_torch.model.species import Species

if TYPE_CHECKING:
    from samsara_torch.model.likelihood import Curve, Likelihood
    from samsara_torch.model.model import Model
    from samsara_torch.model.regression import Regression
    from samsara_torch.model.state import State
    from samsara_torch.proposals.base import Birth, Mutation


class Doubts(NamedTuple):
    """Sentences for a run's verdict, each with its cause and remedy.

    Args:
        problems: The run has not converged while there is one of these.
        cautions: Warnings, which do not block convergence.
        misfits: Signs that the model does not fit the data, which the verdict puts first.
    """

    problems: Sequence[str] = ()
    cautions: Sequence[str] = ()
    misfits: Sequence[str] = ()


class Family:
    """What a kind of problem knows that the core does not. A `Likelihood` names its `family`.

    Every method has a default that suits any model, so a subclass overrides only what it can
    improve. A family holds no state, and nothing here can change the posterior.
    """

    def complete(self, model: Model) -> None:
        """Note in a new model's species what the likelihood shows of them, such as an angle.

        Args:
            model: The model.
        """

    def births(self, model: Model, species: Species, tempered: bool) -> Sequence[Birth]:
        """What `birth=auto` means for `species`. Empty leaves it to the general births.

        Args:
            model: The model.
            species: The species to be served.
            tempered: Whether the run has a ladder of temperatures.

        Returns:
            Births, which are mixed into one density.
        """
        return ()

    def mutations(self, model: Model, species: Species, tempered: bool) -> Sequence[Mutation]:
        """What `mutation=auto` means for `species`. Empty leaves it to the general mutations.

        Args:
            model: The model.
            species: The species to be served.
            tempered: Whether the run has a ladder of temperatures.

        Returns:
            Mutations, each with its own rate.
        """
        return ()

    def search(
        self, model: Model, society: Society, beta: Tensor, max_count: int
    ) -> tuple[Society, int] | None:
        """Look for better starts. All is on the run's device.

        Args:
            model: The model.
            society: The starts so far, a batch of B.
            beta: Row b will target `prior * likelihood ** beta[b]`. It is [B].
            max_count: The setting `run.max_count`, a limit for counts that their prior leaves open.

        Returns:
            The B starts, and how many societies were tried; or None for no search.
        """
        return None

    def price(self, model: Model, state: State) -> Tensor | float:
        """About what the prior charges [C] for the species that the likelihood itself adds.

        Warm-up takes it off the log-likelihood, before it restarts the chains that fit far worse.

        Args:
            model: The model.
            state: The chains.
        """
        return 0.0

    def has_kernels(self, model: Model) -> bool:
        """Whether compiled kernels can be expected to do most of the work, and not torch.

        Args:
            model: The model.
        """
        return False

    def wants_death_rates(self, model: Model) -> bool:
        """False if the family's own moves change the count, so that `rates=auto` makes no table.

        Args:
            model: The model.
        """
        return True

    def maps_modes(self, model: Model) -> bool:
        """False if the family's own search and moves do without a map of whole societies' modes.

        Args:
            model: The model.
        """
        return True

    def whitened(self, model: Model, society: Society) -> tuple[Tensor, Tensor] | None:
        """For Gaussian noise: the data less the model [B, m], and the variance of that [B, m].

        A mode's shape then takes one evaluation per parameter, instead of one per pair of them.

        Args:
            model: The model.
            society: A batch of B societies.

        Returns:
            The two tensors, or None if the noise is not Gaussian.
        """
        return None

    def joined(self, first: Likelihood, others: Sequence[Likelihood]) -> Likelihood | None:
        """One likelihood for several data sets, if that can keep this family's moves.

        Args:
            first: That of the first data set, which is of this family.
            others: Those of the rest.
        """
        return None

    def chain_range(self, model: Model) -> tuple[int, float]:
        """Bounds on the default number of chains, on a CPU, without a ladder or long data.

        Args:
            model: The model.
        """
        return 0, math.inf

    def shortest_warmup(self, model: Model, chains: int) -> int:
        """A floor under the default length of warm-up, in generations.

        Args:
            model: The model.
            chains: The number of chains.
        """
        return 0

    def chart(self, model: Model, species: Species, amplitude: str | None) -> Chart:
        """The coordinates in which individuals are compared and split. See `Model.chart`."""
        found = additive(model, species)
        chart = Chart(species, amplitude or (found and found[0]))
        if found and chart.amplitude == found[0]:
            chart.gain = found[1]
        return chart

    def landmarks(self, model: Model) -> Sequence[str]:
        """The species whose individuals stay in place, so that each is tested for convergence.

        Args:
            model: The model.
        """
        return ()

    def regions(self, model: Model) -> dict[str, tuple[str, Tensor]]:
        """How a crowded field is divided, so that convergence is tested in each part.

        Args:
            model: The model.

        Returns:
            By species, a parameter and the ascending edges [R + 1] of its regions.
        """
        return {}

    def catalogued(self, model: Model) -> Sequence[str]:
        """The species whose individuals are things, which the report lists and plots one by one.

        Args:
            model: The model.
        """
        return list(model.species)

    def quantities(self, model: Model, society: Society) -> dict[str, Tensor]:
        """More numbers [B] per society, by label, on which the chains must agree.

        Args:
            model: The model.
            society: A batch of B societies.
        """
        return {}

    def doubts(self, model: Model, society: Society) -> Doubts:
        """What is wrong with the chains' present `society`, though they may all agree.

        These are the model's own cautions, to which a subclass adds.

        Args:
            model: The model.
            society: The chains' present societies.
        """
        return Doubts(cautions=model.cautions)

    def columns(self, model: Model, society: Society) -> dict[str, dict[str, Tensor]]:
        """By species, more columns [B, S] for its catalogue, which need the whole society.

        Those of the globals, such as parameters that are integrated out, go into the summary.

        Args:
            model: The model.
            society: A batch of B societies.
        """
        return {}

    def noise(self, model: Model, society: Society) -> str | None:
        """A sentence for the report, on what noise was assumed and found.

        Args:
            model: The model.
            society: Draws of equal weight.
        """
        return None

    def regression(self, model: Model) -> Regression | None:
        """The model as a curve through points, if it is one, for predictions and the fit's plot."""
        return None

    def curves(self, model: Model) -> dict[str, Curve]:
        """What each run reconstructs with credible bands.

        Args:
            model: The model.
        """
        return model.likelihood.curves()
