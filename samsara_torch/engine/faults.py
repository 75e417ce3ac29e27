"""Turn a NaN or an exception in a batch into a message about one society."""

import math
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

from torch import Tensor

from samsara_torch.errors import ModelError, PoolError, SamsaraError
from samsara_torch.model.likelihood import POINT
from samsara_torch.model.memory import limited, refuse_if_out_of_memory
from samsara_torch.model.model import Model
from samsara_torch.model.society import Society
from samsara_torch.model.state import Fault


@contextmanager
def explained(activity: str) -> Iterator[None]:
    """Report an exception from the user's code outside a step, where no one society is to blame."""
    try:
        with limited():
            yield
    except SamsaraError:
        raise
    except Exception as error:
        cause = error.__cause__ if isinstance(error, Fault) and error.__cause__ else error
        _stop_if_known(cause)
        place = traceback.extract_tb(cause.__traceback__)[-1]
        raise ModelError(
            f"While {activity}, the model or a move raised {cause!r} at {place.filename}, line "
            f"{place.lineno}."
        ) from cause


def explain(
    model: Model,
    society: Society,
    rows: Iterable[int],
    chains: int,
    cause: BaseException | None,
) -> NoReturn:
    """Raise a `ModelError` for the first of `rows` on which, or next to which, the model fails.

    Row r is reported as chain `r % chains`, since a ladder has several rows.
    """
    refuse_if_out_of_memory(cause)
    rows = list(rows)
    point = getattr(cause, POINT, None)
    _stop_if_known(cause, (r % chains for r in rows if society.individuals(r) == point))
    parts: dict[str, Callable[[Society], Tensor]] = {"prior": model.log_prior}
    parts["likelihood"] = model.likelihood
    for neighbours in (False, True):
        for row in rows:
            one = society.rows(slice(row, row + 1))
            for case in _without_one(model, one) if neighbours else [one]:
                for part, function in parts.items():
                    try:
                        value = float(function(case))
                    except PoolError:
                        raise
                    except Exception as error:
                        _stop(
                            f"The {part} raised {error!r}",
                            row % chains,
                            case.individuals(0),
                            error,
                        )
                    if not value < math.inf:
                        _stop(
                            f"The log-{part} is {value}",
                            row % chains,
                            case.individuals(0),
                            cause,
                        )
                    if value == -math.inf:
                        break
    if cause is not None:
        raise ModelError(
            f"A move or the model raised {cause!r} on a batch, though the model accepts each "
            "society alone. Run samsara_torch.check(model), or check=true, to find the part."
        ) from cause
    raise ModelError(
        f"A birth density or proposal ratio is NaN or infinite, or a Kernel left the posterior's "
        f"support, in chain {rows[0] % chains} at "
        f"{society.individuals(rows[0])}. "
        "Run samsara_torch.check(model), or check=true, to find the move."
    )


def _without_one(model: Model, one: Society) -> Iterable[Society]:
    for name, species in model.species.items():
        alive = one[name].alive
        if int(alive.sum()) > species.count.minimum:
            without = one.without_each(name, alive)
            for slot in alive[0].nonzero().flatten().tolist():
                yield without.rows(slice(slot, slot + 1))


def _stop_if_known(cause: BaseException | None, chains: Iterable[int] = ()) -> None:
    """Raise at once if `cause` tells all. Looking for it costs calls, and it may not recur."""
    if isinstance(cause, PoolError):
        raise cause from cause.__cause__
    if point := getattr(cause, POINT, None):
        _stop(f"The likelihood raised {cause!r}", next(iter(chains), None), point, cause)


def _stop(what: str, chain: int | None, point: Any, cause: BaseException | None) -> NoReturn:
    where = "" if chain is None else f" in chain {chain}"
    error = ModelError(
        f"{what}{where} at {point}. Return -inf where the probability is zero, raise "
        "samsara_torch.ForwardFailure where the forward model has no answer, or narrow the priors "
        "to where the model is defined."
    )
    error.point = point
    raise error from cause
