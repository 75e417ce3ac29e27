"""Which rates a run has, and how many chains and cores, unless it is told."""

import math

import joblib
import torch

from samsara_torch.engine.cost import CHEAP, DEAR, price
from samsara_torch.engine.options import Options
from samsara_torch.model.likelihood import UNKNOWN_SIZE, IndependentLikelihood, is_plain
from samsara_torch.model.model import Model
from samsara_torch.parallel.forks import CAN_FORK

_NUMBERS = {"cpu": 2**12, "cuda": 2**17}
"""Per individual over all chains: about as many as take the time of an operation's fixed cost."""
_MOST_CHAINS = {"cpu": 256, "cuda": 4096}
"""More would lengthen warm-up for no faster sampling."""
_FEWEST_CHAINS, _FEWEST_ON_LONG_DATA, FEWEST_LADDERS = 32, 16, 8
"""R-hat needs several chains. Each is dearer on long data, and dearer still as a ladder."""
_FOR_DEAR_CALLS = 16
"""Each must be warmed up, but fewer would not keep two workers evenly busy."""
_LONG, _VERY_LONG = 2000, 2**16
"""Numbers per individual. On very long data each chain's cache is what costs."""
_CHAINS_PER_CORE, _NUMBERS_PER_CORE = 2, 3 * 2**14
"""The fewest chains on a core, and the fewest numbers per individual over those chains. With
fewer, the fixed costs of a fork and of each step are as large as what is shared."""
_THREAD_NUMBERS = 2**15
"""Below this, torch gives most operations to one thread anyway."""


def default_rates(model: Model) -> str:
    """A table of death rates pays only where one pass gives all of it.

    Nor does it for independent individuals. Births can learn their density, and are then so often
    kept that the count travels further in runs of births and of deaths.
    """
    likelihood = model.likelihood
    pays = not is_plain(likelihood) and not isinstance(likelihood, IndependentLikelihood)
    pays = pays and model.family.wants_death_rates(model)
    return "varying" if pays else "constant"


def default_chains(
    model: Model, device: torch.device, temperatures: int, call_seconds: float = CHEAP
) -> int:
    """Enough chains to hide the fixed cost of a step, and few enough to keep warm-up short."""
    likelihood = model.likelihood
    size, kind = likelihood.size or UNKNOWN_SIZE, device.type if likelihood.traceable else "cpu"
    if price(call_seconds) != CHEAP:  # there is no fixed cost to hide
        return (
            _FOR_DEAR_CALLS if price(call_seconds) == DEAR and temperatures == 1 else FEWEST_LADDERS
        )
    if size > _VERY_LONG and kind == "cpu":
        return FEWEST_LADDERS
    least, most = model.family.chain_range(model)
    least, most = (
        max(_FEWEST_CHAINS, least),
        min(_MOST_CHAINS[kind], most if kind == "cpu" else math.inf),
    )
    if temperatures > 1 or size > _LONG:
        least = FEWEST_LADDERS if temperatures > 1 else _FEWEST_ON_LONG_DATA
    budget = max(1, _NUMBERS[kind] // (size * temperatures))
    return int(min(most, max(least, 2 ** budget.bit_length() // 2)))


def default_cores(model: Model, options: Options, every: bool) -> int:
    """As many as torch may use; unless `every`, only while each has enough numbers to work on."""
    if not CAN_FORK or price(options.call_seconds) != CHEAP:
        return 1  # dear calls are shared out one by one, and an emulator learns from them all
    size = model.likelihood.touched or model.likelihood.size or UNKNOWN_SIZE
    numbers = options.chains * options.temperatures * size
    most = min(torch.get_num_threads(), joblib.cpu_count(), options.chains // _CHAINS_PER_CORE)
    return max(1, most if every else min(most, numbers // _NUMBERS_PER_CORE))


def wants_threads(model: Model, options: Options) -> bool:
    """Whether a step's tensors may be large enough for torch's threads to help."""
    size = model.likelihood.size
    return size is None or options.chains * options.temperatures * size >= _THREAD_NUMBERS
