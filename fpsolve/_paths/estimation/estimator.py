"""What a question must say about itself to be estimated."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from fpsolve._arrays import ROUNDING, Array, Indices, Mask
from fpsolve._model.quantities import QuantityOfInterest
from fpsolve._paths.driver.event_loop import Ends
from fpsolve._paths.kernel.layout import BLOWN_UP, RUNNING

SAMPLES = 20_000  # points of a law that the user gets: they give its distribution function to 1.4%, at 99.9%

# The rounding of a sum over paths, and that which a path gathers in its steps, both with room to spare.
SUM_ROUNDING, PATH_ROUNDING = ROUNDING, 100 * ROUNDING


class Estimator(ABC):
    """Each path yields a vector of features, and each quantity is a function of their means."""

    scale: float  # the time scale, of which a step is a fraction
    stops: Array
    cost: float  # roughly, the steps of one path if each lasted a whole time scale
    leading: Indices  # for each quantity, the feature whose tail decides whether it can be estimated
    is_probability: Mask  # for each quantity
    reported: dict[QuantityOfInterest, int]  # the answer's quantities, and the index of each among all
    kept_paths: int  # how many paths `keep` should see
    fewest_paths = 0  # to run whatever the error, if the budget allows
    burden = 1.0  # what a path costs, over what its steps do. The default budget is a cost.
    coarse_share = 1.0  # of the paths, for the run with the fourfold step
    # Draws that many starting points, as u, for a stream. Without it paths begin at the start.
    starts: Callable[[int, tuple[int, ...]], Array] | None = None
    ends_at_last_stop = True  # whether reaching it is a path's proper end
    expects_unfinished = False

    def fates(self, ends: Ends) -> tuple[Mask, Mask]:
        """The paths that blew up, and those that were given up before their end."""
        return ends.outcomes == BLOWN_UP, (ends.outcomes == RUNNING) & (ends.times < self.stops[-1])

    def rarest(self) -> Array:
        """For each quantity, what one path adds if it meets an event that no path has met so far."""
        return self.is_probability.astype(float)

    def rounding(self, means: Array) -> Array | float:
        """Each quantity's error from rounding, which matters where a spread is next to nothing."""
        return 0.0

    def summed(self, ends: Ends, edges: Indices) -> tuple[Array, Array]:
        """The features' sums and largest sizes (batches, features), over the paths between the edges."""
        features = self.features(ends)
        sums = np.add.reduceat(features, edges[:-1], axis=1)
        return sums.T, np.maximum.reduceat(abs(features), edges[:-1], axis=1).T

    @abstractmethod
    def features(self, ends: Ends) -> Array:
        """(features, paths), and finite also for a path that blew up."""

    @abstractmethod
    def values(self, means: Array) -> Array:
        """From (..., features) to (..., quantities)."""

    @abstractmethod
    def scales(self, means: Array) -> Array:
        """What each quantity's tolerance is relative to; infinite where none applies."""

    @abstractmethod
    def keep(self, ends: Ends) -> dict[str, Array]:
        """Samples for the user."""
