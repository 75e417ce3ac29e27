"""A torch function that treats each point of an axis alike, as one loop in C."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from samsara_torch.native.expressions import Real, Untraceable, derivatives, is_slow, ordered
from samsara_torch.native.routines import Routine, routine
from samsara_torch.native.tracing import Tracer, tracing

_FEWEST = 3
"""Operations at each point. With fewer, torch is as fast."""
_SAME = 1e-7
"""Of the largest value: phases of up to 1e8 radians agree so well, however they are rounded."""
_TINY = 1e-280
"""C takes subnormal numbers as zero."""
_SOURCE = """
typedef struct {
    int64_t rows, size, n, x_step, out_step;
    const double *k, *parameters, *x;
    double *out, *sums;
} Given;

static int64_t room(const Given *g) { return 0; }

static void work(const Given *g, int64_t r, double *scratch) {
    double sum = 0, *row = g->out + r * g->out_step;
    along(g->k, g->parameters + r * g->size, g->x + r * g->x_step, g->n, row);
    SUMMING(sum) EACH(i, g->out_step) sum += row[i];
    g->sums[r] = sum;
}
"""


def at_a_point(tracer: Tracer, function: Callable[[Tensor], Tensor], x: Tensor) -> list[list[Real]]:
    """For each series of `function(x)` [..., n], its one or two real numbers at `x[i]`."""
    row = x.reshape(-1, x.shape[-1])[0].view(*[1] * (x.ndim - 1), -1)
    return tracer.series(function(tracer.points(row)), row.numel())


def alike(found: Tensor, expected: Tensor) -> bool:
    """Whether they differ by no more than rounding, on the scale of each series [..., n]."""
    if found.shape != expected.shape or found.dtype != expected.dtype:
        return False
    scale = expected.abs().nan_to_num(0, 0, 0).amax(-1, keepdim=True)
    close = (found == expected) | ((found - expected).abs() <= _SAME * scale + _TINY)
    return bool((close | (found.isnan() & expected.isnan())).all())


@dataclass
class Pointwise:
    """It gives so many `series` for each individual."""

    routine: Routine
    constants: Tensor
    dtype: torch.dtype
    series: int

    def __call__(self, x: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        """The result [B, K series, n] at `x` [n] or [B, K, n]; each parameter is [B, K or 1, 1]."""
        return self._run(x, parameters)[0]

    def if_finite(self, x: Tensor, parameters: Mapping[str, Tensor]) -> Tensor | None:
        """None unless all of it is finite: C overflows and underflows a little before torch."""
        found, finite = self._run(x, parameters)
        return found if finite else None

    def _run(self, x: Tensor, parameters: Mapping[str, Tensor]) -> tuple[Tensor, bool]:
        batch, n = batch_of(parameters), x.shape[-1]
        given = torch.cat([value.expand(*batch, 1) for value in parameters.values()], 2)
        found = torch.empty((batch[0], batch[1] * self.series, n), dtype=self.dtype)
        sums = torch.empty(batch, dtype=torch.float64)
        self.routine(
            sums=sums,
            rows=batch[0] * batch[1],
            size=len(parameters),
            n=n,
            x_step=n * (x.ndim > 1),
            out_step=n * self.series * (1 + found.is_complex()),
            k=self.constants,
            parameters=given,
            x=x.expand(*batch, n) if x.ndim > 1 else x,
            out=torch.view_as_real(found) if found.is_complex() else found,
        )
        return found, math.isfinite(sums.sum())


def batch_of(parameters: Mapping[str, Tensor]) -> tuple[int, ...]:
    return max((tuple(x.shape[:2]) for x in parameters.values()), default=())


def pointwise(
    function: Callable[[Tensor, dict[str, Tensor]], Tensor],
    x: Tensor,
    parameters: dict[str, Tensor],
    by: Sequence[str] = (),
) -> Pointwise | None:
    """`function`, or its derivatives `by` some names, if it can be traced and would gain by that.

    It holds for any `x` with as many axes and points. A trace cannot see all that Python can do, so
    compare the two before you trust it.
    """
    try:
        with tracing() as tracer:
            first = {
                name: tracer.given(value[:1, :1], [f"p[{i}]"])
                for i, (name, value) in enumerate(parameters.items())
            }
            (parts,) = at_a_point(tracer, lambda points: function(points, first), x)
            inputs = {name: tracer.reals(value)[0] for name, value in first.items()}
            nothing = Real(tracer.graph, "")
            series = [derivatives(parts, inputs.get(name, nothing)) for name in by] or [parts]
    except Untraceable:
        return None
    nodes = ordered(parts)
    repeated = [node for node in nodes if node.along and node.parts]
    # A parameter that seems to do nothing may have acted where the trace could not see.
    unused = set(inputs.values()) - set(nodes)
    if unused or len(repeated) < _FEWEST or any(map(is_slow, repeated)):
        return None
    head = "along(const double *k, const double *p, const double *x, int64_t n, double *out)"
    outputs = {
        f"out[{len(parts)} * ({row} * n + i) + {j}]": node
        for row, numbers in enumerate(series)
        for j, node in enumerate(numbers)
    }
    built = routine(tracer.graph.function(head, outputs, loop=True) + _SOURCE)
    constants = torch.tensor(tracer.graph.constants, dtype=torch.float64)
    dtype = torch.complex128 if len(parts) == 2 else torch.float64
    return Pointwise(built, constants, dtype, len(series)) if built else None
