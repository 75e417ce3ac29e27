"""The walk of a patch in C, with a species' template, chart and prior traced into it."""

import math
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from samsara_torch.families.signals import patch_pairs, patch_series, patch_steps
from samsara_torch.families.signals.chart import SignalChart
from samsara_torch.families.signals.templates import Term
from samsara_torch.model.model import Model
from samsara_torch.model.society import Society
from samsara_torch.native.expressions import Untraceable
from samsara_torch.native.pointwise import LOOP, alike, at_a_point
from samsara_torch.native.routines import Routine, routine, text
from samsara_torch.native.tracing import Tracer, tracing

_CONSTANTS = {
    "TOGETHER": 0.5,  # the share of refits that free every neighbour, and not just the partner
    "CAREFUL": 0.3,  # the share that take more than one of Newton's steps
    "PASSES": 3,  # so many
    "NEWTON": 0.4,  # the share of plain steps in which all are refitted, and none is pushed
    "DAMPED": 0.01,  # half of those are shortened, by a factor of down to this
    "SHORTEST": 0.1,  # of the gentle steps of coefficients, in their widths
    "NUDGE": 1e-3,  # of the reach, for finite differences
    "SHARPEST": 20.0,  # no refit's log density is above this in each coordinate
}
_PROBES = 8
_NATS = 1e-4
"""By so much the log prior in C may differ from that in torch, beyond rounding."""
_INWARDS = 1e-6
"""Individuals are moved this far towards a typical one: on a bound, rounding picks the side."""
_CHECK = """
typedef struct {
    int64_t rows, n;
    const double *k, *x, *shapes, *coefficients;
    double *theta, *logs, *series, *whole;
} Given;

int run(const Given *g) {
    int64_t m = STRIDE * g->n;
    EACH(r, g->rows) {
        double *theta = g->theta + r * P;
        individual(g->k, g->shapes + r * D, g->coefficients + r * L, theta);
        density(g->k, theta, g->logs + r);
        units(g->k, g->shapes + r * D, g->x, g->n, g->series + r * L * m, m);
        template(g->k, theta, g->x, g->n, g->whole + r * m);
    }
    return 0;
}
"""


class _Functions:
    """What the walk needs of a species, for R individuals at a time, in torch."""

    def __init__(self, model: Model, chart: SignalChart, term: Term) -> None:
        self.chart, self.term = chart, term
        self.society = model.draw(1, dict.fromkeys(model.species, 1), seed=0).without_individuals()

    def individual(self, shapes: Tensor, coefficients: Tensor) -> Tensor:
        return patch_series.individuals(self.chart, shapes[None], coefficients[None])[0]

    def density(self, theta: Tensor) -> Tensor:
        chart = self.chart
        logs = chart.species.prior.log_prob(theta[None], self.society)[0] + chart.log_linear(theta)
        return logs + chart.log_stretch(theta).index_select(1, chart.shape).sum(1)

    def template(self, theta: Tensor, x: Tensor) -> Tensor:
        return self.term.at(x, theta[None], {})[0].to(self.kind)

    def units(self, shapes: Tensor, x: Tensor) -> Tensor:
        """[R L, n]"""
        each = torch.eye(len(self.chart.linear), dtype=torch.float64)
        theta = patch_series.individuals(self.chart, shapes[:, None], each).flatten(0, 1)
        return self.template(theta.clamp(*self.chart.species.limits), x)

    @property
    def kind(self) -> torch.dtype:
        return torch.complex128 if self.term.noise.complex else torch.float64


@dataclass
class Walker:
    """A routine, with the arguments that are the same in every call, and a check of its trace."""

    routine: Routine
    fixed: dict[str, Tensor]
    check: Routine
    functions: _Functions

    def __call__(self, **values: Tensor | float) -> None:
        self.routine(**self.fixed, **values)

    def agrees(self, society: Society) -> bool:
        """Whether the traced chart and prior are those of torch at the individuals of `society`.

        Errors in the template show in the log-likelihood, so it is evaluated at no point here.
        """
        species, nowhere = self.functions.chart.species, self.functions.term.axis[:0]
        population = society[species.name]
        theta = population.values[population.alive].lerp(species.example, _INWARDS)
        return not len(theta) or _is_right(
            self.check, self.fixed["k"], self.functions, theta, nowhere
        )


def walker(
    model: Model,
    chart: SignalChart,
    term: Term,
    driver: str,
    slots: int = 0,
    shares: patch_steps.Shares = (),
) -> Walker | None:
    """That of the file `driver`, which has `patch_walk.h` if a patch has `slots`.

    None unless the species can be traced, and the trace is right.
    """
    if chart.species.prior.conditional or term.shared or not term.formula.fusable:
        return None
    functions, theta = _Functions(model, chart, term), _probes(model, chart)
    shapes, coefficients = chart.forward(theta)[:, chart.shape], chart.coefficients(theta)[0]
    try:
        with tracing() as tracer:
            traced = _traced(tracer, functions, shapes[:1], coefficients[:1], theta[:1])
    except Untraceable:
        return None
    sizes = {"P": theta.shape[1], "D": shapes.shape[1], "L": len(chart.linear)}
    sizes["STRIDE"] = 1 + term.noise.complex
    head, k = _defined(sizes) + traced, torch.tensor(tracer.graph.constants, dtype=torch.float64)
    check = routine(head + _CHECK)
    if not (check and _is_right(check, k, functions, theta, _points(functions, theta[0]))):
        return None
    here, fixed = Path(__file__).parent, {"k": k}
    if slots:
        head += _defined(_constants(shapes.shape[1]) | {"K": slots}) + text(here / "patch_walk.h")
        fixed["scales"] = _scales(chart, shares)
    built = routine(head + text(here / driver))
    return Walker(built, fixed, check, functions) if built else None


def least_amplitude(chart: SignalChart) -> Tensor:
    """The prior's floor in the chart's units, or 0."""
    ends = chart.gain.forward(chart.species.limits[:, chart.linear[0]]) / chart.unit
    return ends.min().clamp(min=0).nan_to_num(0, 0)


def _probes(model: Model, chart: SignalChart) -> Tensor:
    """Individuals [n, P] from the prior; a local one's are all in the first's window."""
    name = chart.species.name
    theta = model.draw(_PROBES, dict.fromkeys(model.species, 1), seed=0)[name].values[:, 0].clone()
    if chart.location is not None:
        theta[:, chart.location] = theta[0, chart.location].clone()
    return theta


def _traced(
    tracer: Tracer, functions: _Functions, shape: Tensor, coefficients: Tensor, theta: Tensor
) -> str:
    shape, theta = tracer.array(shape, "shape"), tracer.array(theta, "theta")
    made = tracer.reals(functions.individual(shape, tracer.array(coefficients, "c")))
    points = functions.term.axis[: functions.term.shape[0]]  # as many as the likelihood gives it
    units = at_a_point(tracer, lambda x: functions.units(shape, x), points)
    (whole,) = at_a_point(tracer, lambda x: functions.template(theta, x), points)
    write, along = tracer.graph.function, "const double *x, int64_t n, double *out"
    parts = [
        write(
            "individual(const double *k, const double *shape, const double *c, double *theta)",
            {f"theta[{i}]": node for i, node in enumerate(made)},
        ),
        write(
            "density(const double *k, const double *theta, double *out)",
            {"*out": tracer.reals(functions.density(theta))[0]},
        ),
        write(
            f"units(const double *k, const double *shape, {along}, int64_t step)",
            {
                f"out[{i} * step + STRIDE * i + {j}]": node
                for i, numbers in enumerate(units)
                for j, node in enumerate(numbers)
            },
            LOOP,
        ),
        write(
            f"template(const double *k, const double *theta, {along})",
            {f"out[STRIDE * i + {j}]": node for j, node in enumerate(whole)},
            LOOP,
        ),
    ]
    return "".join(parts)


def _points(functions: _Functions, theta: Tensor) -> Tensor:
    """The points that the template of one individual `theta` [P] is evaluated at."""
    x, size = functions.term.axis, functions.term.shape[0]
    if (location := functions.chart.location) is None:
        return x
    first = int(torch.searchsorted(x, theta[location])) - size // 2
    return x[min(max(first, 0), len(x) - size) :][:size]


def _is_right(check: Routine, k: Tensor, functions: _Functions, theta: Tensor, x: Tensor) -> bool:
    """Whether C gives what torch does for individuals `theta` [R, P], at the points `x`."""
    chart, rows, size = functions.chart, len(theta), len(x) * (1 + functions.term.noise.complex)
    shapes, coefficients = chart.forward(theta)[:, chart.shape], chart.coefficients(theta)[0]
    found = {
        "theta": theta.new_zeros(theta.shape),
        "logs": theta.new_zeros(rows),
        "series": theta.new_zeros((rows * len(chart.linear), size)),
        "whole": theta.new_zeros((rows, size)),
    }
    check(rows=rows, n=len(x), k=k, x=x, shapes=shapes, coefficients=coefficients, **found)
    # From here on both take the same individuals, since rounding may cross a prior's bound.
    theta = found["theta"]
    pairs = [(theta.T, functions.individual(shapes, coefficients).T)]  # each has its own scale
    if len(x):
        both = {"series": functions.units(shapes, x), "whole": functions.template(theta, x)}
        for key, y in both.items():
            pairs.append((found[key], (torch.view_as_real(y) if y.is_complex() else y).flatten(1)))
    logs = torch.allclose(found["logs"], functions.density(theta), 1e-9, _NATS, equal_nan=True)
    return logs and all(alike(*pair) for pair in pairs)


def _defined(constants: dict[str, int] | dict[str, float]) -> str:
    return "".join(f"#define {name} {value!r}\n" for name, value in constants.items())


def _constants(dimension: int) -> dict[str, float]:
    names = "BOTH", "HELD", "NEAREST", "FARTHEST", "GENTLEST", "ROUGHEST", "SCATTER", "STRAYS"
    steps = patch_steps.BOTH, patch_steps.HELD, *patch_steps.RADII, *patch_steps.STRETCHES
    found = dict(zip(names, (*steps, patch_steps.SCATTER, patch_steps.STRAYS), strict=True))
    found |= {"JITTERS": len(patch_pairs.JITTERS), "LOG_SPHERE": patch_steps.log_sphere(dimension)}
    return found | _CONSTANTS


def _scales(chart: SignalChart, shares: patch_steps.Shares) -> Tensor:
    """The numbers of a `Scales`."""
    coordinates, angle = chart.coordinates, chart.coordinates.periodic
    ends = coordinates.low.where(angle, -math.inf), coordinates.high.where(angle, math.inf)
    rows = torch.stack(
        [chart.widths, patch_series.reach(chart), chart.species.centre, chart.spread, *ends]
    )
    if chart.warps or chart.shears:  # the species' own centre is in other coordinates
        rows[2] = chart.forward(coordinates.inverse(chart.species.centre))
    rows = torch.cat([rows[:, chart.shape], patch_pairs.jitters(chart)])
    return torch.cat([rows.flatten(), patch_steps.Planner(chart, shares).cumulative.flatten()])
