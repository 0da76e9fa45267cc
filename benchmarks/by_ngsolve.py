"""The moments of `food_chain` by hand in NGSolve: one solve in logarithms, on a good box."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

BOX = np.array([[-1.9, -2.4, -3.1], [1.17, 1.05, 0.93]])


@dataclass(frozen=True)
class Choice:
    hexahedra: bool
    degree: int
    cells: int  # along an axis
    iterative: bool  # BDDC and GMRES, or else UMFPACK; both on the condensed system


@cache
def _enlarge_heap() -> None:
    """Once only, since NGSolve never frees the heap that it replaces."""
    import ngsolve as ng

    ng.SetHeapSize(1_000_000_000)


def food_chain(choice: Choice) -> dict[str, float]:
    import ngsolve as ng
    from ngsolve.meshes import MakeStructured3DMesh

    ng.SetNumThreads(1)
    _enlarge_heap()
    mesh = MakeStructured3DMesh(
        hexes=choice.hexahedra,
        nx=choice.cells,
        mapping=lambda *unit: tuple(BOX[0] + np.ptp(BOX, axis=0) * unit),
    )
    space = ng.H1(mesh, order=choice.degree)
    (p, v), (x, y, z) = space.TnT(), (states := [ng.exp(each) for each in (ng.x, ng.y, ng.z)])
    drift = ng.CF((1.4 - x - y / 2, 0.6 + x / 2 - y - z / 2, 0.2 + y / 2 - z))
    form = ng.BilinearForm(space, condense=True)
    form += ((0.08 * ng.grad(p) - p * drift) * ng.grad(v)).Compile() * ng.dx
    peak = int(np.argmin([np.linalg.norm(np.add(each.point, [0, 0.2, 0.5])) for each in mesh.vertices]))
    free = space.FreeDofs(True)
    free[peak] = False
    if choice.iterative:
        space.FreeDofs()[peak] = False
        preconditioner = ng.Preconditioner(form, "bddc", inverse="umfpack")
    form.Assemble()
    density = ng.GridFunction(space)
    density.vec[peak] = 1
    load = (-form.mat * density.vec).Evaluate()
    if choice.iterative:
        density.vec.data += ng.solvers.GMRes(
            form.mat, load, pre=preconditioner.mat, tol=1e-10, maxsteps=400, printrates=False
        )
    else:
        density.vec.data += form.mat.Inverse(free, inverse="umfpack") * load
    density.vec.data += form.harmonic_extension * density.vec
    pairs = [(a, b) for a, b in product(range(3), repeat=2) if a <= b]
    integrands = ng.CF((1, *states, *(states[a] * states[b] for a, b in pairs)))
    mass, *sums = ng.Integrate((integrands * density).Compile(), mesh, order=choice.degree + 6)
    means = np.array(sums[:3]) / mass
    found = {f"mean[{name}]": float(mean) for name, mean in zip("xyz", means, strict=True)}
    for (a, b), total in zip(pairs, sums[3:], strict=True):
        found[f"var[{'xyz'[a]}]" if a == b else f"cov[{'xyz'[a]},{'xyz'[b]}]"] = (
            total / mass - means[a] * means[b]
        )
    return found
