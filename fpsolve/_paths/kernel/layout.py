"""Where the kernel and the driver keep things: rows of the pack's table, and slots of the constants."""

from __future__ import annotations

from typing import NamedTuple

# Rows of reals.
TIME = 0
STOP = 1  # no step passes this time, and reaching it is an event
LIMIT = 2  # the longest time scale that the next step may assume
STEP = 3  # the length of the last step
BRIDGE = 4  # a bridge touched a surface if the product of its ends' `distance` is below this
# Rows of integers.
MODE = 5  # MOVE, HOLD, a JUMP, or the number of the surface to reflect in
COUNT = 6  # steps so far
RANDOM = 7  # the first of the generator's four words
# Rows that only the driver uses.
PATH = 11
NEXT_STOP = 12
REFLECTIONS = 13
REFLECTED_AT = 14
TICK = 15  # the last point of the history's grid that was reached
CLEARANCE = 16  # a real: at most the squared distance to a mesh's exits
# Rows of models with jumps.
CLOCK = 17  # a real: what is left of the integral of the total rate until the next jump
OLD_CLOCK = 18
SURFACE = 19  # on which the path has met the set of a jump
JUMPED = 20  # the mode of the jump that has just been made, or 0
MAY_REFLECT = 21  # whether that jump left from so near a wall that it may land just beyond
JUMP_KEY = 22
DRAWS = 23  # so far, from the sequence with that key
_FIXED_ROWS = 24

MOVE = -1
HOLD = -2  # evaluate the present point, without a step
JUMP = -8  # less the number of the jump; it is also the outcome of what sets that jump off

# Slots of the constants. The model's own follow them.
FRACTION = 0  # of the local time scale that a step takes
EXIT_FLOOR = 1  # the shortest time scale that an exit may impose
WALL_FLOOR = 2
DRIFT_FLOOR = 3
NOISE_FLOOR = 4
NOISE_FACTOR = 5  # multiplies the noise
STEP_LIMIT = 6  # an integer
FREQUENCY = 7  # one over the longest step
ROOT = 8  # of the longest step
FIXED_SLOTS = 9

# Where a path ended, if not at an exit.
RUNNING = -1
BLOWN_UP = -2
BAD_LANDING = -5
NEGATIVE_RATE = -6
ZERO_RATE = 1e-12  # of the other rates: the rounding of one that vanishes
LARGEST = 1e150  # beyond it a state has blown up; its square is still finite

# The time scale near a surface, in units of the time that the noise needs to reach it. A step of 1/16 of
# it, the first that refinement tries, leaves the surface two standard deviations away.
APPROACH = 4.0


class Rows(NamedTuple):
    """The sizes of a model, and the first row of each block that depends on them."""

    states: int
    surfaces: int
    integrands: int
    delays: int
    rates: int
    tallies: int
    u: int  # the states in the simulator's coordinates
    x: int  # and in the user's
    old_u: int  # `old` is before the last step
    old_x: int
    level: int  # g, for each surface g = 0
    old_level: int
    distance: int  # g^2 / (the variance rate of g), which is a time
    old_distance: int
    integral: int
    old_integrand: int
    delayed: int  # at the time STOP
    delayed_slope: int
    covariance: int  # in the user's coordinates, for a mesh
    old_covariance: int
    rate: int  # of each jump and exit that has one
    tally: int  # of each jump, as far as the kernel has chosen them and the driver has yet to hear
    end: int


def rows_for(counts: list[int], meshed: bool) -> Rows:
    states, surfaces, integrands, delays, rates, tallies = counts
    sizes = [states] * 4 + [surfaces] * 4 + [integrands] * 2 + [delays] * 2 + [meshed * states**2] * 2
    sizes += [rates, tallies]
    firsts = [_FIXED_ROWS + sum(sizes[:k]) for k in range(len(sizes) + 1)]
    return Rows(states, surfaces, integrands, delays, rates, tallies, *firsts)
