"""XDMF. DOLFINx writes a grid for the cells, for each set of tags and for each field. meshio reads one."""

from __future__ import annotations

from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import meshio
import numpy as np

from fpsolve._errors import InputError
from fpsolve._model.meshes.formats.common import MeshFile, as_text, from_meshio, read_copy

_TYPES = {"polyline": "Polyline", "polyvertex": "Polyvertex"}  # as meshio spells them


def read(path: Path) -> MeshFile:
    root = ElementTree.fromstring(as_text(path.read_bytes()) or "")
    for item in root.iter("DataItem"):
        if item.get("Format") in ("HDF", "Binary"):
            item.text = str(path.parent.resolve() / str(item.text).strip())
            if not (heavy := Path(item.text.rpartition(":")[0] or item.text)).is_file():
                raise InputError(
                    f"its numbers are in {heavy.name!r}, which is missing. Keep the two files together."
                )
    grids, seen = [], set()
    for grid in root.iter("Grid"):
        # The later times of a series have the same cells, and a field has none of its own.
        if (topology := grid.find("Topology")) is not None and grid.get("Name", id(grid)) not in seen:
            seen.add(grid.get("Name", id(grid)))
            grids.append(read_copy(meshio.xdmf.read, _alone(root, grid, topology), ".xdmf"))
    if not grids:
        raise InputError("it has no grid with cells. Write the mesh into it, as XDMFFile.write_mesh does.")
    if not all(np.array_equal(grid.points, grids[0].points) for grid in grids):
        raise InputError("it holds several meshes. Write one to a file of its own.")
    return from_meshio(grids)


def _alone(root: Element, grid: Element, topology: Element) -> bytes:
    for key in topology.attrib.keys() & {"TopologyType", "Type"}:
        topology.set(key, _TYPES.get(topology.attrib[key].lower(), topology.attrib[key]))
    geometry = [*grid.iter("Geometry"), *root.iter("Geometry")][:1]
    arrays = [a for a in grid.findall("Attribute") if a.get("Center") == "Cell" and len(a) == 1]
    document = Element("Xdmf", {"Version": "3.0"} | root.attrib)
    own = ElementTree.SubElement(ElementTree.SubElement(document, "Domain"), "Grid")
    own.extend(
        [topology, *geometry, *arrays, *(i for i in grid.findall("Information") if (i.text or "").strip())]
    )
    return ElementTree.tostring(document)
