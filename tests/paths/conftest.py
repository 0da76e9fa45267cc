import ctypes

import numpy as np
import pytest

from fpsolve._paths.vector.assembly import assemble
from fpsolve._paths.vector.lanes import Mask
from fpsolve._paths.vector.native import Native

WIDTH = 32
KERNEL = ctypes.CFUNCTYPE(ctypes.c_uint32, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint32, ctypes.c_uint32)


@pytest.fixture(scope="session")
def on_lanes():
    """Compile stores, and run them on a table of reals or integers with any number of columns."""

    def run(stores, table, repeats=1, constants=(0.0,)):
        native, constants = Native(assemble(stores, Mask.of(0), WIDTH)[0]), np.array(constants)
        table = np.array(table)
        padded = np.pad(table, [(0, max(max(stores) + 1 - len(table), 0)), (0, -table.shape[1] % WIDTH)])
        packs = padded.reshape(len(padded), -1, WIDTH).transpose(1, 0, 2).copy()
        kernel = KERNEL(native.address)
        for pack in packs:
            kernel(pack.ctypes.data, constants.ctypes.data, 0, repeats)
        return packs.transpose(1, 0, 2).reshape(padded.shape)[:, : table.shape[1]]

    return run
