"""Errors that name a cause and a remedy. The command line prints them without a traceback."""

import re
from typing import Any

# What torch, C++, CUDA's libraries, MKL, HDF5, pandas and the loader say when memory runs out.
FAILED_ALLOCATION = re.compile(
    "can't allocate memory|cannot allocate memory|out of memory|not enough memory|bad_alloc|"
    "_ALLOC_FAILED|memory allocation failed|failed to map segment",
    re.IGNORECASE,
)


class SamsaraError(Exception):
    """Base class of every error that samsara_torch raises on purpose."""

    result: Any = None
    """The `Result` with the draws so far, if the error stopped a run under way."""


class ConfigError(SamsaraError, ValueError):
    """A setting, model or move that cannot be used as given."""


class DataError(SamsaraError, ValueError):
    """A data file or array that cannot be read without guessing."""


class ModelError(SamsaraError, RuntimeError):
    """A likelihood, prior or move that misbehaved while sampling."""

    point: Any = None
    """The society at fault, if one is: per species, a list of each individual's parameters."""


class PoolError(ModelError):
    """A worker that has died, or a function that cannot reach one."""


class ForwardFailure(Exception):
    """For a likelihood to raise where its forward model has no answer: the likelihood is zero."""


class Disagreement(SamsaraError):
    """Compiled code that cannot be trusted. A run catches this, and starts again without it."""


class StorageError(SamsaraError, OSError):
    """A run folder that cannot be written, opened or resumed."""


class RankError(SamsaraError):
    """Another process of a distributed run has gone."""
