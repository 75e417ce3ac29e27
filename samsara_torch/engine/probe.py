"""Try each part of a model on a GPU before a run, and name any that works on the CPU alone."""

import linecache
import re
import traceback
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from samsara_torch.engine.numerics import pinned, unvalidated
from samsara_torch.inputs.captured import is_library
from samsara_torch.model.calls import Calls
from samsara_torch.model.memory import OutOfMemory, limited
from samsara_torch.model.model import Model
from samsara_torch.model.placement import place
from samsara_torch.model.randomness import borrowed, seeded
from samsara_torch.model.society import Society
from samsara_torch.model.state import Fault, State, Trial
from samsara_torch.proposals.base import Birth, Move, Mutation
from samsara_torch.proposals.plan import Choice, Plan, make_plan

_SOCIETIES = 4
"""Societies in the trial: few, since only the devices matter."""
_INDIVIDUALS = 2
"""Individuals in each, so that the code for pairs is reached."""


def why_not_on_device(
    model: Model,
    birth: Choice[Birth],
    mutation: Choice[Mutation],
    tempered: bool,
    device: torch.device,
    dtype: torch.dtype,
) -> str | None:
    """What keeps the model or a move off `device`, if anything does.

    A part that fails on the CPU too is passed over, for the sampler to report in its own terms.
    """
    with borrowed(device), seeded(0), pinned(device), Calls().opened():
        try:
            model = model.heated() if tempered else model
            plan, society = make_plan(model, birth, mutation, tempered), _society(model)
        except Exception:
            return None
        host = dict(_trials(place(plan, "cpu", dtype), society.to("cpu", dtype)))
        working = {part for part, trial in host.items() if _failure(trial, "cpu") is None}
        # Placed after those calls, as in a run, so that what a function has cached moves too.
        for part, trial in _trials(place(plan, device, dtype), society.to(device, dtype)):
            if part in working and (failure := _failure(trial, device.type)):
                return f"{part} {failure}"
    return None


def _society(model: Model) -> Society:
    counts = {
        name: min(max(_INDIVIDUALS, s.count.minimum), len(s.count.table) - 2)
        for name, s in model.species.items()
    }
    slots = {name: counts[name] + (not s.count.fixed) for name, s in model.species.items()}
    return model.draw(_SOCIETIES, counts, slots)


def _trials(plan: Plan, society: Society) -> Iterator[tuple[str, Callable[[], Any]]]:
    """Each part's name, and a call that uses it. Parts come before those that rest on them."""
    model = plan.model
    for name, species in model.species.items():
        yield f"the prior of {name!r}", partial(species.log_prior, society)
        yield f"a draw from the prior of {name!r}", partial(species.prior.sample, society)
    if model.joint_prior is not None:
        yield "the joint prior", partial(model.joint_prior, society)
    yield "the likelihood", partial(model.likelihood, society)
    for name in model.species:
        yield f"the likelihood's update for {name!r}", partial(_update, model, society, name)
    for move in plan.moves:
        yield f"the move {move.label} of {move.species.name!r}", partial(_move, move, society)


def _state(model: Model, society: Society) -> State:
    state = State.of(model, society, society.new_zeros() + 1)
    state.cache = model.likelihood.refresh(society, state.cache)
    return state


def _update(model: Model, society: Society, name: str) -> list[Tensor]:
    state, species, population = _state(model, society), model.species[name], society[name]
    found = []
    if not species.count.fixed:
        removable = population.removable(species.count.minimum)
        found.append(model.likelihood.leave_one_out(society, state.cache, name, removable))
    every = torch.ones_like(population.alive[:, 0])
    trial = Trial(model, state, society.contents(name, population.pick()), every)
    return [*found, trial.commit(every).cache["total"]]


def _move(move: Move, society: Society) -> list[Tensor]:
    if isinstance(move, Birth):
        theta = move.sample(society)
        return [theta, move.log_prob(theta[:, None], society), move.log_prob_members(society)]
    assert isinstance(move, Mutation)
    state = _state(move.model, society)
    state, tried, accepted = move.step(state, torch.ones_like(state.beta, dtype=torch.bool))
    return [state.society[move.species.name].values, state.log_prior, tried, accepted]


def _failure(trial: Callable[[], Any], kind: str) -> str | None:
    """How `trial` fails on a device of this `kind`."""
    try:
        with limited(), torch.inference_mode(), unvalidated():
            result = trial()
    except OutOfMemory:
        raise  # which is no fault of this part
    except Exception as error:
        return _described(error)
    for x in result if isinstance(result, list) else [result]:
        if isinstance(x, Tensor) and x.ndim and x.device.type != kind:
            return f"returns a tensor on {x.device}"
    return None


def _described(error: BaseException) -> str:
    """The error, the last line of the user's that led to it, and the CPU tensors in that line."""
    while isinstance(error, Fault) and error.__cause__:
        error = error.__cause__
    own = None
    for frame, number in traceback.walk_tb(error.__traceback__):
        if frame.f_code.co_name == "__torch_function__":
            break  # the rest is the operation's own doing
        if not is_library(frame.f_globals.get("__name__")):
            own = frame, number
    text = f"raises {error!r}"
    if own is None:
        return text
    frame, number = own
    line = linecache.getline(frame.f_code.co_filename, number).strip()
    text += f" at {frame.f_code.co_filename}, line {number}" + (f", `{line}`" if line else "")
    words = re.findall(r"\w+", line) or frame.f_locals
    on_cpu = [
        repr(name)
        for name, x in {**frame.f_globals, **frame.f_locals}.items()
        if name in words and isinstance(x, Tensor) and x.device.type == "cpu"
    ]
    return text + (f", with {' and '.join(on_cpu)} on the CPU" if on_cpu else "")
