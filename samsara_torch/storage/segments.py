"""Segments: stretches of stored generations that can each be read alone."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from samsara_torch.model.draws import Draws
from samsara_torch.model.society import Population, Society
from samsara_torch.storage.header import column_names
from samsara_torch.storage.ledger import Bookkeeper, Ledger
from samsara_torch.storage.trees import Tree

SCALARS = ("weights", "log_prior", "log_likelihood")


class SegmentBuffer:
    """Gathers blocks of draws until they are written as one segment.

    `species` describes each species as the run's header does.
    """

    def __init__(self, species: Mapping[str, Any], chains: int, form: str) -> None:
        self.names = list(species)
        self.books = {
            name: Bookkeeper.empty(chains, len(entry["parameters"]))
            for name, entry in species.items()
            if form == "ledger"
        }
        self.blocks: list[Tree] = []
        self.nbytes = 0

    def add(self, draws: Draws) -> None:
        shape = draws.weights.shape
        block: Tree = {key: getattr(draws, key).copy() for key in ("generations", *SCALARS)}
        self.nbytes += 3 * draws.weights.nbytes
        block["species"] = {}
        for name in self.names:
            population = draws.society[name].snapped()
            values, alive = population.values.numpy(), population.alive.numpy()
            if name in self.books:
                entry = (
                    self.books[name]
                    .add(
                        values.reshape(shape + values.shape[1:]),
                        alive.reshape(shape + alive.shape[1:]),
                        draws.generations,
                    )
                    ._asdict()
                )
            else:
                entry = {"values": values[alive]}
            entry["count"] = draws.counts(name).astype(np.uint16)
            self.nbytes += sum(array.nbytes for array in entry.values())
            block["species"][name] = entry
        self.blocks.append(block)

    def take(self) -> Tree:
        """The segment of everything added since the last one."""
        blocks, self.blocks, self.nbytes = self.blocks, [], 0
        segment: Tree = {
            key: np.concatenate([block[key] for block in blocks], -1)
            for key in ("generations", *SCALARS)
        }
        segment["species"] = {}
        for name in self.names:
            entries = [block["species"][name] for block in blocks]
            count = np.concatenate([entry.pop("count") for entry in entries], 1)
            if name in self.books:
                parts = [*(Ledger(**entry) for entry in entries), self.books[name].survivors()]
                stored = Ledger.join(parts).narrowed()._asdict()
            else:
                stored = {"values": _by_chain(entries, blocks, count)}
            segment["species"][name] = {"count": count, **stored}
        return segment

    def state(self) -> Tree:
        return {name: [book.values, book.born] for name, book in self.books.items()}

    def restore(self, state: Tree) -> None:
        self.books = {name: Bookkeeper(*arrays) for name, arrays in state.items()}


def _by_chain(entries: list[Tree], blocks: list[Tree], count: np.ndarray) -> np.ndarray:
    """The blocks' individuals, reordered from block after block to chain after chain."""
    starts = np.cumsum([0] + [len(block["generations"]) for block in blocks[:-1]])
    sizes = np.add.reduceat(count.astype(np.int64), starts, axis=1).T  # [blocks, C]
    chain = np.repeat(np.tile(np.arange(len(count), dtype=np.int32), len(blocks)), sizes.ravel())
    return np.concatenate([entry["values"] for entry in entries])[np.argsort(chain, kind="stable")]


def decode(segment: Tree, species: Mapping[str, Any], index: np.ndarray) -> Draws:
    """The draws at ascending positions `index` within `segment`."""
    generations = segment["generations"][index]
    populations = {}
    for name, description in species.items():
        entry = segment["species"][name]
        count = entry["count"][:, index].astype(np.int64).ravel()
        alive = np.arange(max(1, count.max())) < count[:, None]
        if "lifetime" in entry:
            members = Ledger(entry["values"], entry["lifetime"], entry["chain"]).members(
                generations
            )
        else:
            ends = entry["count"].cumsum(dtype=np.int64).reshape(entry["count"].shape)
            first = ends[:, index].ravel() - count
            members = entry["values"][(first[:, None] + np.arange(alive.shape[1]))[alive]]
        # Empty slots get a valid individual, so that users' functions need no special case.
        values = np.tile(np.array(description["example"]), (*alive.shape, 1))
        values[alive] = members
        populations[name] = Population(
            torch.from_numpy(values),
            torch.from_numpy(alive),
            column_names(description),
            description["mixture"],
        )
    weights, log_prior, log_likelihood = (segment[key][:, index] for key in SCALARS)
    return Draws(generations, weights, log_prior, log_likelihood, Society(populations))
