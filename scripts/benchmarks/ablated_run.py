"""One run of an ablation, in a process of its own. See ablation.py, which starts it.

    python -m benchmarks.ablated_run RECORD LEFT_OUT (-m MODULE | FILE) [ARGUMENT ...]

It runs the module or file as Python would, without the moves whose label is LEFT_OUT, which may be
empty. The labels of the moves that could be left out are written to RECORD as JSON.
"""

import json
import runpy
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from unittest.mock import patch

from samsara_torch.moves import Birth, GaussianMutation, PriorBirth
from samsara_torch.proposals import plan


def without(moves: Sequence[Any], label: str) -> list[Any]:
    """One species' births, or its mutations, less those with this label.

    A species needs one of each, so the plainest move takes the place of the last.
    """
    if kept := [move for move in moves if move.label != label]:
        return kept
    plainest = PriorBirth() if isinstance(moves[0], Birth) else GaussianMutation()
    if plainest.label == label:
        return list(moves)
    plainest.rate, plainest.automatic = moves[0].rate, moves[0].automatic
    return [plainest]


def main(record: str, left_out: str, *words: str) -> None:
    resolve, removable = plan._resolve, list[str]()

    def resolve_without(*arguments: Any, **keywords: Any) -> list[Any]:
        moves = resolve(*arguments, **keywords)
        for move in moves:
            if move.label not in removable and without(moves, move.label) != list(moves):
                removable.append(move.label)
        Path(record).write_text(json.dumps(removable))
        return without(moves, left_out)

    # With these clocks the run reports CPU seconds, and its limits on time are in CPU seconds, so
    # other work on the machine matters little.
    cpu_clocks = patch.multiple(time, monotonic=time.process_time, perf_counter=time.process_time)
    with patch.object(plan, "_resolve", resolve_without), cpu_clocks:
        if words[0] == "-m":
            sys.argv = list(words[1:])
            runpy.run_module(words[1], run_name="__main__", alter_sys=True)
        else:
            sys.argv = list(words)
            sys.path.insert(0, str(Path(words[0]).parent))
            runpy.run_path(words[0], run_name="__main__")


if __name__ == "__main__":
    main(*sys.argv[1:])
