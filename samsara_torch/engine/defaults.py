"""Which rates a run has, and how many chains and cores, unless it is told."""

import math

import joblib
import torch

from samsara_torch.engine import cost
from samsara_torch.engine.cost import CHEAP, EXPENSIVE, cost_class
from samsara_torch.engine.options import Options
from samsara_torch.model.likelihood import UNKNOWN_SIZE, IndependentLikelihood, is_plain
from samsara_torch.model.model import Model
from samsara_torch.native import cuda

# "Numbers" are those that the likelihood computes for one individual, summed over all chains.
_NUMBERS = {"cpu": 2**12, "cuda": 2**17}
"""The numbers that take about as long as the fixed cost of an operation, which chains hide."""
_MOST_CHAINS = {"cpu": 256, "cuda": 4096}
"""More would lengthen warm-up for no faster sampling."""
_FEWEST_CHAINS = 32
"""Enough for R-hat to be precise, where chains are cheap."""
_FEWEST_ON_LONG_DATA = 16
"""On long data each chain costs its full share of the time."""
FEWEST_LADDERS = 8
"""The fewest that R-hat can work with, for chains that cost most, such as whole ladders."""
_FOR_EXPENSIVE_CALLS = 16
"""Each chain must be warmed up, but fewer would not keep two workers evenly busy."""
_ESS_PER_CHAIN = 50
"""About what each chain needs, before all of a run's quantities pass R-hat."""
_USUAL_SLOTS = 32
"""Assumed for the memory of a chain, before its count is known."""
_MEMORY_PARTS = 8
"""The chains' caches get one part in this many of a GPU's memory. Steps and graphs hold copies."""
_CORES_TO_BEAT = 8
"""A GPU must promise to outdo this many cores, since compiling for it takes seconds."""
_LONG = 2000
"""The likelihood's `size` beyond which a step's fixed cost no longer matters."""
_VERY_LONG = 2**16
"""The `size` beyond which the memory for each chain's cache is what costs."""
_THREAD_NUMBERS = 2**15
"""With fewer numbers, torch gives most operations to one thread anyway."""


def default_rates(model: Model) -> str:
    """A table of death rates pays only where the likelihood gives all of it in one pass.

    It does not pay for independent individuals either. Births can learn their density, and are then
    so often accepted that the count travels further under constant rates.
    """
    likelihood = model.likelihood
    pays = not is_plain(likelihood) and not isinstance(likelihood, IndependentLikelihood)
    pays = pays and model.family.wants_death_rates(model)
    return "varying" if pays else "constant"


def useful_chains(target_ess: float | None) -> float:
    """With more chains than this, a run has its `target_ess` long before they pass R-hat."""
    return (target_ess or math.inf) / _ESS_PER_CHAIN


def default_chains(
    model: Model,
    device: torch.device,
    temperatures: int,
    call_seconds: float = CHEAP,
    target_ess: float | None = None,
) -> int:
    """Enough chains to hide the fixed cost of a step, and few enough to keep warm-up short."""
    likelihood = model.likelihood
    size, kind = likelihood.size or UNKNOWN_SIZE, device.type if likelihood.traceable else "cpu"
    if (calls := cost_class(call_seconds)) != CHEAP:  # there is no fixed cost to hide
        return _FOR_EXPENSIVE_CALLS if calls == EXPENSIVE and temperatures == 1 else FEWEST_LADDERS
    if size > _VERY_LONG and kind == "cpu":
        return FEWEST_LADDERS
    if kind == "cuda" and model.family.has_kernels(model):
        return _filling(model, device, temperatures, target_ess)
    least, most = model.family.chain_range(model)
    least = max(_FEWEST_CHAINS, least)
    most = min(_MOST_CHAINS[kind], most if kind == "cpu" else math.inf)
    if temperatures > 1 or size > _LONG:
        few = temperatures > 1 or useful_chains(target_ess) <= FEWEST_LADDERS
        least = FEWEST_LADDERS if few else _FEWEST_ON_LONG_DATA
    budget = max(1, _NUMBERS[kind] // (size * temperatures))
    return int(min(most, max(least, 2 ** budget.bit_length() // 2)))


def _filling(model: Model, device: torch.device, temperatures: int, target: float | None) -> int:
    """The chains that fill a GPU, as far as they fit and the `target` ESS needs them."""
    card = torch.cuda.get_device_properties(device)
    numbers = model.likelihood.numbers_per_chain(_USUAL_SLOTS)
    fitting = card.total_memory // (_MEMORY_PARTS * 8 * numbers)
    rows = min(card.multi_processor_count * cuda.THREADS_PER_PROCESSOR, fitting) // temperatures
    wanted = min(rows, max(useful_chains(target), card.multi_processor_count))
    return max(FEWEST_LADDERS, 2 ** int(wanted).bit_length() // 2)


def why_not_worth_a_gpu(
    model: Model, chains: int | None, target: float | None, cores: int
) -> str | None:
    """Why a run of these `chains`, or of the default, would reach its `target` ESS no sooner."""
    rows = chains or max(useful_chains(target), _FEWEST_CHAINS)
    size = model.likelihood.size or UNKNOWN_SIZE
    if not model.family.has_kernels(model):
        small = (
            rows * size < _NUMBERS["cuda"]
            and cost_class(cost.call_seconds(model, torch.device("cpu"))) == CHEAP
        )
        return "The problem is too small to gain from a GPU." if small else None
    if rows < cuda.SLOWER * max(cores, _CORES_TO_BEAT):
        return "A GPU gives each chain one slow thread, so it pays only for a large run.target_ess."
    return None if cuda.library() else cuda.MISSING


def default_cores(every: bool) -> int:
    """All that this process may use, or unless `every`, those that `OMP_NUM_THREADS` allows."""
    return joblib.cpu_count() if every else min(torch.get_num_threads(), joblib.cpu_count())


def wants_torch_threads(model: Model, options: Options) -> bool:
    """Whether the work is torch's, and its tensors may be large enough for threads to help."""
    if options.compile is not False and model.family.has_kernels(model):
        return False
    size = model.likelihood.size
    return size is None or options.chains * options.temperatures * size >= _THREAD_NUMBERS
