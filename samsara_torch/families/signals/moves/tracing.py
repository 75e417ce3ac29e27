"""A species' template, chart and prior as C functions, and their check against torch.

Shapes: R individuals, P parameters, D coordinates of a shape, L coefficients, G globals.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from samsara_torch.families.signals.analysis.chart import SignalChart
from samsara_torch.families.signals.filters.base import typical
from samsara_torch.families.signals.model.templates import Term
from samsara_torch.model.model import Model
from samsara_torch.model.placement import place
from samsara_torch.model.society import GLOBALS, Society
from samsara_torch.native.expressions import Real, Untraceable
from samsara_torch.native.pointwise import alike, at_a_point
from samsara_torch.native.routines import Routine, defined, routine
from samsara_torch.native.tracing import Tracer, tracing

_PROBES = 8
"""Individuals from the prior at which a new trace is checked."""
_NATS = 1e-4
"""By this much the log prior in C may differ from that in torch, beyond rounding."""
_INWARDS = 1e-6
"""Probes move this share of the way to a typical individual, off bounds where rounding decides."""
_CHECK = """
typedef struct {
    int64_t rows, globals;
    const double *k, *shared, *shapes, *coefficients;
    double *theta, *logs;
} Given;

static int64_t room(const Given *g) { return 0; }

static void work(const Given *g, int64_t r, double *scratch) {
    individual(g->k, g->shapes + r * D, g->coefficients + r * L, g->theta + r * P);
    density(g->k, g->shared + r * g->globals, g->theta + r * P, g->logs + r);
}
"""
"""C that evaluates the traced chart and prior."""


def shared_values(society: Society) -> Tensor:
    """The columns [B, G] of the global parameters."""
    return society[GLOBALS].values[:, 0] if GLOBALS in society.populations else society.new_zeros(0)


@dataclass
class Traced:
    """The `source` of the functions that walk.h lists, and their `constants`.

    An error in a template only costs time, since torch tests each walk's result. One in the chart
    or the prior would bias it, so those are compared with torch throughout a run.
    """

    chart: SignalChart
    source: str
    constants: Tensor
    check: Routine

    def agrees(self, society: Society) -> bool:
        """Whether the C chart and prior match torch at the individuals of `society`."""
        chart, society = self.chart, society.to("cpu")
        population = society[chart.species.name]
        row, slot = population.alive.nonzero().unbind(1)
        values = population.values[row, slot].lerp(chart.species.example, _INWARDS)
        shapes, coefficients = chart.shapes(values), chart.subspace.coefficients(values)
        shared = society.without_individuals().rows(row)
        theta, logs = torch.zeros_like(values), torch.zeros_like(values[:, 0])
        self.check(
            rows=len(row),
            globals=shared_values(shared).shape[1],
            k=self.constants,
            shared=shared_values(shared),
            shapes=shapes,
            coefficients=coefficients,
            theta=theta,
            logs=logs,
        )
        # Both densities are of the same individuals, since rounding may cross a prior's bound.
        return not len(row) or (
            alike(theta.T, _individuals(chart, shapes, coefficients).T)
            and torch.allclose(logs, _density(chart, theta, shared), 1e-9, _NATS, equal_nan=True)
        )


def trace(model: Model, chart: SignalChart, term: Term) -> Traced | None:
    """The species in C; None if tracing or its check fails. Both are done on the CPU."""
    if not chart.spread.is_cpu:
        model, chart, term = place((model, chart, term), "cpu")
    usual = typical(model)
    try:
        with tracing() as tracer:
            source = _functions(tracer, chart, term, usual)
    except Untraceable:
        return None
    sizes = {"P": len(chart.species.names), "D": len(chart.shape), "L": len(chart.linear)}
    sizes |= {"STRIDE": 1 + term.noise.complex, "CHANNELS": term.shape[0] if term.shape[1:] else 1}
    source = defined(sizes) + source
    check = routine(source + _CHECK)
    constants = torch.tensor(tracer.graph.constants, dtype=torch.float64)
    found = check and Traced(chart, source, constants, check)
    probes = model.draw(_PROBES, dict.fromkeys(model.species, 1), seed=0)
    return found if found and found.agrees(probes) else None


def _individuals(chart: SignalChart, shapes: Tensor, coefficients: Tensor) -> Tensor:
    """Parameters [..., P] from `shapes` [..., D] and `coefficients` [..., L]."""
    u = shapes.new_ones((*shapes.shape[:-1], len(chart.widths))).index_copy(-1, chart.shape, shapes)
    return chart.subspace.individuals(u, coefficients)


def _density(chart: SignalChart, theta: Tensor, shared: Society) -> Tensor:
    """The log prior [R] of the shapes and coefficients of `theta` [R, P]."""
    logs = chart.species.prior.log_prob(theta[:, None], shared)[:, 0]
    return logs + chart.subspace.log_jacobian(theta) + chart.log_shape_stretch(theta)


def _functions(tracer: Tracer, chart: SignalChart, term: Term, society: Society) -> str:
    example = chart.species.example[None]
    shape, theta = tracer.array(chart.shapes(example), "shape"), tracer.array(example, "theta")
    coefficients = tracer.array(chart.subspace.coefficients(example), "c")
    if GLOBALS in society.populations:
        own = society[GLOBALS]
        society = society.replace(GLOBALS, own.like(tracer.array(own.values, "shared"), own.alive))
    each = torch.eye(len(chart.linear), dtype=torch.float64)
    units = _individuals(chart, shape[:, None], each).clamp(*chart.species.limits)
    kind = term.noise.dtype

    def series(values: Tensor) -> dict[str, Real]:
        """The assignments for the templates of `values` [1, K, P], which are `step` apart."""
        points = term.axis[: term.shape[-1]]  # as many as the likelihood gives it
        found = at_a_point(tracer, lambda x: term.at(x, values, society.globals).to(kind), points)
        channels = len(found) // values.shape[1]
        return {
            f"out[{i // channels} * step + STRIDE * ({i % channels} * n + i) + {j}]": node
            for i, numbers in enumerate(found)
            for j, node in enumerate(numbers)
        }

    made = tracer.reals(_individuals(chart, shape, coefficients))
    write, given = tracer.graph.function, "const double *k, const double *shared, const double"
    along = "const double *x, int64_t n, double *out, int64_t step"
    functions = [
        write(
            "individual(const double *k, const double *shape, const double *c, double *theta)",
            {f"theta[{i}]": node for i, node in enumerate(made)},
        ),
        write(
            f"density({given} *theta, double *out)",
            {"*out": tracer.reals(_density(chart, theta, society))[0]},
        ),
        write(f"units({given} *shape, {along})", series(units), loop=True),
        write(f"waveform({given} *theta, {along})", series(theta[None]), loop=True),
    ]
    return "".join(functions)
