"""What `native/cuda.py` uses of `cuda.core`, for a machine without a GPU.

The CUDA text of a kernel, its driver included, is compiled as C. A launch runs each thread of the
grid in turn. So indexing and scratch memory are as on a GPU, and sums are in another order than the
CPU build's.
"""

import ctypes
from types import SimpleNamespace

from samsara_torch.native import builds

BEFORE = "#define KERNEL\nstatic struct { unsigned x; } gridDim, blockDim, blockIdx, threadIdx;\n"
AFTER = """
#ifndef AROUND
#define AROUND(call) call
#endif
void launch(int64_t wide, int64_t deep, PARAMETERS, double *scratch, int64_t step) {
    gridDim.x = wide, blockDim.x = deep;
    for (blockIdx.x = 0; blockIdx.x < wide; blockIdx.x++)
        for (threadIdx.x = 0; threadIdx.x < deep; threadIdx.x++) {
            AROUND(run(ARGUMENTS, scratch, step));
        }
}
"""


class Program:
    def __init__(self, source, language, options):
        self.source = source

    def compile(self, target):
        return self

    def get_kernel(self, name):
        return builds.library(BEFORE + self.source + AFTER).launch


def library(launched):
    """`launched` is given each launch, as a function to call."""

    def launch(stream, config, kernel, *arguments):
        numbers = config.grid, config.block, *arguments
        assert {type(x) for x in numbers} <= {int, float}
        typed = [(ctypes.c_double if type(x) is float else ctypes.c_int64)(x) for x in numbers]
        launched(lambda: (kernel(*typed), ())[1])

    return SimpleNamespace(
        Device=lambda index: SimpleNamespace(set_current=lambda: None),
        Stream=SimpleNamespace(from_handle=lambda handle: handle),
        ProgramOptions=SimpleNamespace,
        LaunchConfig=SimpleNamespace,
        Program=Program,
        launch=launch,
    )
