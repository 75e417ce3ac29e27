"""The fit of a species that is no signal, such as the globals, with the sources held."""

import math

import torch
from torch import Tensor

from samsara_torch.families.signals.analysis import fitting
from samsara_torch.families.signals.analysis.chart import chart_of
from samsara_torch.families.signals.model.likelihood import likelihood_of
from samsara_torch.model.model import Model
from samsara_torch.model.optimiser import Quadratic, maximise
from samsara_torch.model.society import select
from samsara_torch.model.species import Species
from samsara_torch.model.state import State
from samsara_torch.model.switches import Switches


class _Population(fitting.ChartProblem):
    """A species of fixed count that is no signal, such as the globals, under the true posterior."""

    def __init__(self, model: Model, species: Species, state: State) -> None:
        super().__init__(chart_of(model, species))
        self.model, self.name, self.state = model, species.name, state

    def at(self, rows: Tensor, points: Tensor) -> tuple[State, Tensor]:
        """All the chains, with `points` [R, S, P] in `rows` [R]; and which [C] the prior allows."""
        model, old, population = self.model, self.state, self.state.society[self.name]
        values = population.values.index_copy(0, rows, points)
        new = old.society.replace(self.name, population.like(values, population.alive))
        allowed = self.chart.species.admits(values, population.alive, new)
        allowed &= model.log_prior(new.where(allowed, old.society)) > -math.inf
        new = new.where(allowed, old.society)
        cache = model.likelihood.revised(old.society, old.cache, new)
        assert cache is not None
        return State(new, cache, model.log_prior(new), old.beta), allowed

    def objective(self, rows: Tensor, points: Tensor) -> Tensor:
        state, allowed = self.at(rows, points[:, 0])
        return state.log_posterior.where(allowed, -math.inf)[rows, None]

    def linearise(self, rows: Tensor, points: Tensor, value: Tensor) -> Quadratic:
        state = self.at(rows, points)[0].rows(rows)
        alive = state.society[self.name].alive
        _, jacobian, misfit = likelihood_of(self.model).linearise(self.name, points, state, alive)
        root = state.beta.sqrt()[:, None]
        return self.quadratic(points, jacobian * (root * alive)[..., None, None], misfit * root)


def fitted_population(model: Model, species: Species, state: State, iterations: int) -> State:
    """`state`, with the whole of `species` at its best in each chain."""
    problem, rows = _Population(model, species, state), torch.arange(state.society.size)
    values, best = maximise(problem, state.society[species.name].values, iterations)
    for start in Switches(species).nearest(values):
        other, found = maximise(problem, start, iterations)
        values, best = select(found > best, other, values), best.maximum(found)
    return problem.at(rows.to(values.device), values)[0]
