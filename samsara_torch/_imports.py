"""The large libraries, imported while garbage collection rests.

They make a million objects and no garbage, and collections would add a fifth to their time.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module

_collecting = gc.isenabled()
gc.disable()
try:
    for _name in ("torch", "scipy.special", "scipy.sparse", "h5py", "hydra"):
        import_module(_name)
finally:
    if not gc.get_freeze_count():  # this files them as old, without a look at each
        gc.freeze()
        gc.unfreeze()
    if _collecting:
        gc.enable()
_first = True


@contextmanager
def set_aside() -> Iterator[None]:
    """Keep collections off all that exists, in a program's first run.

    In a later one, what the earlier runs left would never be freed.
    """
    global _first
    freezing, _first = _first and not gc.get_freeze_count(), False
    if freezing:
        gc.freeze()
    try:
        yield
    finally:
        if freezing:
            gc.unfreeze()
