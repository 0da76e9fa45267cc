"""Print who compiled the code that this process runs: cached.py WHO [WHAT IS UNLIKE THE OTHERS...]."""

import sys

import numba

from fpsolve._numba_cache import cached

WHO, UNLIKE = int(sys.argv[1]), sys.argv[2:]  # numba freezes a global into the code


def made(step):
    def compiler(x):
        return WHO + 0 * step

    return compiler


if "version" in UNLIKE:
    numba.__version__ += "+other"
step, argument = 1 + ("closure" in UNLIKE), 1.0 if "signature" in UNLIKE else 1
options = {"fastmath": {"reassoc", "contract", *(["nsz"] if "options" in UNLIKE else [])}}
if "plain" in UNLIKE:
    print(numba.njit(**options, cache=True)(made(step))(argument))
else:
    print(cached(made(step), options)(argument))
