"""Turn a NaN or an exception in a batch into a message about one society."""

import math
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import NoReturn

from torch import Tensor

from samsara_torch.errors import ModelError, SamsaraError
from samsara_torch.model.model import Model
from samsara_torch.model.society import Society
from samsara_torch.model.state import Fault


@contextmanager
def explained(activity: str) -> Iterator[None]:
    """Report an exception from the user's code outside a step, where no one society is to blame."""
    try:
        yield
    except (SamsaraError, MemoryError):
        raise
    except Exception as error:
        cause = error.__cause__ if isinstance(error, Fault) and error.__cause__ else error
        place = traceback.extract_tb(cause.__traceback__)[-1]
        raise ModelError(
            f"While {activity}, the model or a move raised {cause!r} at {place.filename}, line "
            f"{place.lineno}."
        ) from cause


def explain(
    model: Model, society: Society, rows: Iterable[int], chains: int, cause: BaseException | None
) -> NoReturn:
    """Raise a `ModelError` for the first of `rows` on which, or next to which, the model fails."""
    rows = list(rows)
    parts: dict[str, Callable[[Society], Tensor]] = {"prior": model.log_prior}
    parts["likelihood"] = model.likelihood
    for neighbours in (False, True):
        for row in rows:
            one = society.rows(slice(row, row + 1))
            for case in _without_one(model, one) if neighbours else [one]:
                for part, function in parts.items():
                    try:
                        value = float(function(case))
                    except Exception as error:
                        _stop(f"The {part} raised {error!r}", row % chains, case, error)
                    if not value < math.inf:
                        _stop(f"The log-{part} is {value}", row % chains, case, cause)
                    if value == -math.inf:
                        break
    if cause is not None:
        raise ModelError(
            f"A move or the model raised {cause!r} on a batch, though the model accepts each "
            "society alone. Run samsara_torch.check(model), or check=true, to find the part."
        ) from cause
    raise ModelError(
        f"A birth density or proposal ratio is NaN or infinite, or a Kernel left the posterior's "
        f"support, in chain {rows[0] % chains} at {_describe(society, rows[0])}. "
        "Run samsara_torch.check(model), or check=true, to find the move."
    )


def _without_one(model: Model, one: Society) -> Iterable[Society]:
    for name, species in model.species.items():
        alive = one[name].alive
        if int(alive.sum()) > species.count.minimum:
            without = one.without_each(name, alive)
            for slot in alive[0].nonzero().flatten().tolist():
                yield without.rows(slice(slot, slot + 1))


def _describe(society: Society, row: int) -> str:
    return repr(society.individuals(row))


def _stop(what: str, chain: int, case: Society, cause: BaseException | None) -> NoReturn:
    raise ModelError(
        f"{what} in chain {chain} at {_describe(case, 0)}. Return -inf where the probability is "
        "zero, or narrow the priors to where the model is defined."
    ) from cause
