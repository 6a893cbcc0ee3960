"""A support and fields on it, as a VTK unstructured grid (.vtu) for ParaView."""

import base64
import os
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
from numpy.typing import NDArray

from whl_dask.errors import ParameterError
from whl_dask.hodge.cells import Cells
from whl_dask.hodge.support import Floats

_SQUARE = [(-1, -1), (1, -1), (1, 1), (-1, 1)]
#: VTK's number for a quadrilateral and for a hexahedron, and the order of their corners.
_SHAPES = {
    2: (9, np.array(_SQUARE)),
    3: (12, np.array([(*xy, z) for z in (-1, 1) for xy in _SQUARE])),
}
_TYPES = {"f8": "Float64", "i8": "Int64", "u1": "UInt8"}


def write_vtk(path: str | os.PathLike[str], cells: Cells, fields: dict[str, Floats]) -> None:
    """Write the m-cells with ``fields`` on them. A normal support has ``level`` at its vertices."""
    if Path(path).suffix.lower() != ".vtu":
        raise ParameterError(f"{path}: ParaView needs the suffix .vtu for this format")
    for name in fields:
        if not (isinstance(name, str) and name and name.isprintable()):
            raise ParameterError(f"a form's name must be printable text, not {name!r}")
    lattice, (kind, corners) = cells.support.lattice, _SHAPES[cells.dimension]
    cubes = cells.keys(cells.dimension)
    keys, connectivity = np.unique(cubes[:, None] + corners @ lattice.strides, return_inverse=True)
    points = cells.origin + lattice.doubled(keys) * (cells.spacing / 2)

    root = Element(
        "VTKFile",
        type="UnstructuredGrid",
        version="1.0",
        byte_order="LittleEndian",
        header_type="UInt64",
    )
    counts = {"NumberOfPoints": str(len(points)), "NumberOfCells": str(len(cubes))}
    piece = SubElement(SubElement(root, "UnstructuredGrid"), "Piece", counts)
    _add(SubElement(piece, "Points"), "points", points)
    topology = SubElement(piece, "Cells")
    _add(topology, "connectivity", connectivity.ravel(), "i8")
    _add(topology, "offsets", len(corners) * np.arange(1, len(cubes) + 1), "i8")
    _add(topology, "types", np.full(len(cubes), kind), "u1")
    if not cells.tangential:
        _add(SubElement(piece, "PointData"), "level", cells.support.level(keys))
    data = SubElement(piece, "CellData")
    for name, values in fields.items():
        _add(data, name, values)
    Path(path).write_bytes(tostring(root, encoding="utf-8", xml_declaration=True))


def _add(parent: Element, name: str, values: NDArray[Any], kind: str = "f8") -> None:
    array = SubElement(parent, "DataArray", type=_TYPES[kind], Name=name, format="binary")
    if values.ndim == 2:
        values = np.pad(values, [(0, 0), (0, 3 - values.shape[1])])
        array.set("NumberOfComponents", "3")
    data = values.astype(f"<{kind}").tobytes()
    array.text = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
