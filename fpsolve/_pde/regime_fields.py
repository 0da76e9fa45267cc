"""Fields on the copies of a mesh, as fields on the mesh itself."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np

from fpsolve._arrays import Array, Indices
from fpsolve._fields.fields import GIVEN
from fpsolve._geometry.copies import Copies
from fpsolve._model.regimes import label


def folded(
    mesh: Copies, values: Mapping[str, Array], densities: Collection[str], boundaries: Mapping[str, Indices]
) -> tuple[dict[str, Array], list[str], dict[str, Indices]]:
    """Under its own name a density is summed over the regimes, and any other field is that of the start's.

    Those of each regime follow, as in "density | wet=1". A field is zero outside its regime's domain.
    """
    region, found, summed = mesh.layout.region, {}, []
    for name, field in values.items():
        found[name] = mesh.summed(field, slice(None) if name in densities else mesh.regimes == 0)
        summed += [name] * (name in densities)
    for k, regime in enumerate(region.regimes.values if region.whole.discrete else ()):
        for name, field in values.items() if mesh.layout.is_live[k].any() else ():
            own = f"{name}{GIVEN}{label(region.whole, regime)}"
            found[own] = mesh.summed(field, mesh.regimes == k)
            summed += [own] * (name in densities)
    facets = {name: np.c_[mesh.originals[rows[:, 0]], rows[:, 1]] for name, rows in boundaries.items()}
    return found, summed, {name: np.unique(rows, axis=0) for name, rows in facets.items()}
