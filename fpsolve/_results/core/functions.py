"""A result's fields as DOLFINx functions, on a curved copy of the solver's mesh in the user's coordinates."""

from __future__ import annotations

from collections.abc import Mapping

from mpi4py import MPI  # isort: skip

import basix
import basix.ufl
import numpy as np
from dolfinx import fem, graph, mesh

from fpsolve._arrays import Indices
from fpsolve._fields.field import Field
from fpsolve._fields.fields import Fields
from fpsolve._model.meshes.simplex import CELL_NAMES

_NODES = basix.LagrangeVariant.gll_warped  # those of `Fields.reference`


def dolfinx_functions(named: Mapping[str, Field], fields: Fields) -> dict[str, fem.Function]:
    """Each rank keeps its cells. Collective."""
    assert fields.vertices is not None
    comm, n = fields.comm, fields.dimension
    straight = _connected(comm, fields.vertices)
    order = straight.topology.original_cell_index - (comm.exscan(len(fields.nodes)) or 0)
    geometry = fem.coordinate_element(straight.topology.cell_type, fields.degree, int(_NODES))
    curved = fem.interpolate_geometry(straight, geometry)
    curved.geometry.x[curved.geometry.dofmaps[0], :n] = fields.chart.to_user(fields.nodes)[order]
    space = fem.functionspace(curved, basix.ufl.element("Lagrange", CELL_NAMES[n], fields.degree, _NODES))
    zero, functions = fem.Function(space), {}
    for name, field in named.items():
        function = functions[name] = zero.copy()  # a new function would take communicators of its own
        function.name = name
        values = field.for_users(field.nodal, fields.nodes, field.cell_errors[:, None])
        function.x.array[space.dofmap.list] = values[order]
    return functions


def _connected(comm: MPI.Intracomm, vertices: Indices) -> mesh.Mesh:
    """The cells with these vertices, as yet all at the origin."""
    n, count = vertices.shape[1] - 1, comm.allreduce(int(vertices.max(initial=-1)), MPI.MAX) + 1
    points = np.zeros((len(range(comm.rank, count, comm.size)), n))
    staying = graph.adjacencylist(np.full((len(vertices), 1), comm.rank, dtype=np.int32))
    element = basix.ufl.element("Lagrange", CELL_NAMES[n], 1, shape=(n,))
    return mesh.create_mesh(comm, vertices, element, points, lambda *_: staying._cpp_object)
