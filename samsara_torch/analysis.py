"""The import paths under `samsara_torch.analysis` that release 1's manual names.

This is the only forwarding in the package; every other released path is still a module's own.
"""

import sys

from samsara_torch.catalog import sources as catalog
from samsara_torch.checking import exactness

__all__ = ["catalog", "exactness"]
sys.modules |= {f"{__name__}.{name}": globals()[name] for name in __all__}
