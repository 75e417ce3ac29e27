import gc
import sys
from pathlib import Path

if getattr(sys.modules.get("samsara_torch"), "__file__", "") is None:
    # Python has taken a folder of that name in the working directory, such as the clone itself, for
    # the package. It prefers the real one once that is on the path, which an editable one is not.
    del sys.modules["samsara_torch"]
    sys.path.append(str(Path(__file__).parents[1]))

from samsara_torch.entry.cli import main

if __name__ == "__main__":
    try:
        main()
    finally:
        gc.freeze()  # or leaving would begin by taking the figures apart, object by object
