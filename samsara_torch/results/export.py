"""Equal-weight draws, and their export to ArviZ."""

import inspect
import warnings
from collections.abc import Iterator
from numbers import Integral
from typing import Any

import numpy as np
import torch

from samsara_torch.errors import ConfigError
from samsara_torch.inputs.kinds import grouped
from samsara_torch.model.draws import Draws
from samsara_torch.model.society import GLOBALS
from samsara_torch.storage.reader import StoredRun

_NUMBERS = 2**24
"""The default export holds no more numbers than this."""
_LIMIT = 2**30
"""Nor does any export hold more than this, which is 8 GiB."""


def to_arviz(result: StoredRun, slots: dict[str, int], draws: int | None) -> Any:
    """The draws of `equal_weights`. `sample_stats` has the source chain and generation of each."""
    try:
        import arviz
    except ImportError as error:
        raise ConfigError(
            'Exporting needs the `arviz` extra: run pip install ".[arviz]" in the checkout.'
        ) from error
    individuals, stats = equal_weights(result, slots, draws)

    taken = {"chain", "draw", *stats}
    posterior, dims = {}, {}
    labels: dict[str, list[str | int]] = {}
    for name, values in individuals.items():
        slot = []
        if name != GLOBALS:
            posterior[_unique(f"count_{name}", taken)] = (~np.isnan(values[..., 0])).sum(2)
            slot = [_unique(f"{name}_slot", taken)]
        for parameter, (kind, span) in grouped(result.species[name]).items():
            key = _unique(f"{name}_{parameter}" if slot else str(parameter), taken)
            x = values[..., span].reshape(*values.shape[:3], *kind.shape)
            # Only floats can be padded with NaN.
            posterior[key] = x if slot else x[:, :, 0].astype(np.int64 if kind.step else float)
            dims[key] = slot + [_unique(f"{key}_dim_{i}", taken) for i in range(len(kind.shape))]
            labels |= {key: list(kind.labels)} if kind.worded else {}
    groups: dict[str, Any] = {"posterior": posterior, "sample_stats": stats}
    with warnings.catch_warnings():
        # ArviZ takes many short chains for a transposed array.
        warnings.filterwarnings("ignore", ".*[Mm]ore chains|.*chain dimension")
        if "posterior" in inspect.signature(arviz.from_dict).parameters:  # before ArviZ 1.0
            data = arviz.from_dict(**groups, dims=dims)
        else:
            data = arviz.from_dict(groups, dims=dims)
    for key, words in labels.items():
        data.posterior[key].attrs["labels"] = words
    return data


def equal_weights(
    result: StoredRun, slots: dict[str, int], draws: int | None
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Each species' NaN-padded values [C, draws, S, P], and the statistics [C, draws].

    `slots` holds each species' largest count. By default there are as many `draws` per chain as
    are stored, within 128 MiB.

    All chains are read at the same even spacing in continuous time. A chain that covered more time
    thus yields more draws, as it must if the pooled mean is to be the weighted mean. For chains of
    one length, the last draws of the longer chains fill up the ends of the shorter.
    """
    numbers = result.chains * (4 + sum(1 + n * len(result.species[s]) for s, n in slots.items()))
    if draws is None:
        draws = max(1, min(result.draws, _NUMBERS // numbers))
    if not isinstance(draws, Integral) or draws < 1:
        raise ConfigError(f"draws is a positive whole number per chain, not {draws!r}.")
    if draws * numbers > _LIMIT:
        raise ConfigError(
            f"{draws} draws per chain would take {draws * numbers / 2**27:,.0f} GiB. "
            f"Ask for draws={_LIMIT // numbers} or fewer."
        )
    draws = int(draws)
    chains, size = result.chains, result.chains * draws
    totals = np.zeros(chains)
    for _, clock in _clocks(result):
        totals = clock[:, -1]
    # With the chains laid end to end in time, this is one systematic resampling of all draws.
    starts = np.concatenate([[0.0], totals.cumsum()])

    def ticks(times: np.ndarray) -> np.ndarray:
        return np.floor(times / starts[-1] * size + 0.5).astype(np.int64)

    places = _places(np.diff(ticks(starts)), draws)
    individuals = {
        name: np.full((size, n, len(result.species[name])), np.nan) for name, n in slots.items()
    }
    stats = {key: np.empty(size) for key in ("lp", "total_log_likelihood")}
    stats |= {key: np.empty(size, np.int64) for key in ("source_chain", "generation")}
    for chunk, clock in _clocks(result):
        edges = ticks(starts[:-1, None] + clock)
        rows = np.repeat(np.arange(chunk.weights.size), np.diff(edges).ravel())
        chain, draw = np.divmod(rows, len(chunk))
        place = places[edges[chain, 0] + np.arange(len(rows)) - chain.searchsorted(chain)]
        stats["lp"][place] = chunk.log_posterior[chain, draw]
        stats["total_log_likelihood"][place] = chunk.log_likelihood[chain, draw]
        stats["source_chain"][place], stats["generation"][place] = chain, chunk.generations[draw]
        society = chunk.society.rows(torch.from_numpy(rows))
        for name, padded in individuals.items():
            alive = society[name].alive.numpy()
            row, slot = np.nonzero(alive)
            packed = alive.cumsum(1)[row, slot] - 1
            padded[place[row], packed] = society[name].values.numpy()[row, slot]
    return (
        {name: x.reshape(chains, draws, *x.shape[1:]) for name, x in individuals.items()},
        {key: x.reshape(chains, draws) for key, x in stats.items()},
    )


def _clocks(result: StoredRun) -> Iterator[tuple[Draws, np.ndarray]]:
    """Each chunk, and each chain's continuous time [C, D + 1] before and after each draw."""
    clock = np.zeros((result.chains, 1))
    for chunk in result.chunks():
        clock = np.concatenate([clock[:, -1:], chunk.weights], 1).cumsum(1)
        yield chunk, clock


def _places(lengths: np.ndarray, draws: int) -> np.ndarray:
    """Where the draws of chains of these `lengths` go in a flattened [chains, draws]."""
    chain = np.repeat(np.arange(len(lengths)), lengths)
    rank = np.arange(len(chain)) - (lengths.cumsum() - lengths)[chain]
    places = chain * draws + rank
    places[rank >= draws] = np.flatnonzero(np.arange(draws) >= lengths[:, None])
    return places


def _unique(name: str, taken: set[str]) -> str:
    """A variable's name that no other has, without the slashes that netCDF refuses."""
    name = name.replace("/", "_")
    while name in taken:
        name += "_"
    taken.add(name)
    return name
