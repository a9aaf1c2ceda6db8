"""Meshes and elements as plain values."""

from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx.mesh
import numpy as np
import ufl

from hdsa_dolfinx._core.collective import require
from hdsa_dolfinx.io.archive.container import Container, Stored
from hdsa_dolfinx.io.archive.lookup import positions_of
from hdsa_dolfinx.linalg.halo import Halo


def describe_element(element: ufl.AbstractFiniteElement) -> dict[str, Any]:
    """Return what ``build_element`` needs."""
    if element.is_mixed:
        return {"mixed": [describe_element(part) for part in element.sub_elements]}
    shape = {"shape": list(element.reference_value_shape), "symmetric": element.is_symmetric}
    if element.is_real:
        return {"real": True, **shape}
    if element.element_family != basix.ElementFamily.P:
        family, variant = element.element_family.name, element.lagrange_variant.name
        broken = element.discontinuous
        return {"family": family, "degree": element.degree, "variant": variant, "broken": broken}
    return {
        "degree": element.degree,
        "variant": element.lagrange_variant.name,
        "discontinuous": element.discontinuous,
        **shape,
    }


def build_element(description: dict[str, Any], cell: str) -> ufl.AbstractFiniteElement:
    """Return the element that was described, on a type of cell."""
    if "mixed" in description:
        return basix.ufl.mixed_element([build_element(each, cell) for each in description["mixed"]])
    if "family" in description:
        return basix.ufl.element(
            basix.ElementFamily[description["family"]],
            cell,
            description["degree"],
            lagrange_variant=basix.LagrangeVariant[description["variant"]],
            discontinuous=description["broken"],
        )
    shape = tuple(description["shape"])
    if "real" in description:
        return basix.ufl.real_element(cell, shape)
    return basix.ufl.element(
        "Lagrange",
        cell,
        description["degree"],
        lagrange_variant=basix.LagrangeVariant[description["variant"]],
        discontinuous=description["discontinuous"],
        shape=shape or None,
        symmetry=description["symmetric"] or None,
    )


def describe_mesh(mesh: dolfinx.mesh.Mesh, name: str) -> tuple[dict[str, Any], dict[str, Stored]]:
    """Return a description and this rank's arrays. Nodes keep the indices that keys are made of."""
    geometry, topology = mesh.geometry, mesh.topology
    indices, nodes = np.asarray(geometry.input_global_indices), geometry.index_map().size_local
    description = {
        "cell": topology.cell_name(),
        "element": describe_element(mesh.ufl_domain().ufl_coordinate_element()),
        "nodes": max(mesh.comm.allgather(int(indices.max(initial=0)))) + 1,
    }
    return description, {
        f"{name}/cells": indices[
            geometry.dofmaps[0][: topology.index_map(topology.dim).size_local]
        ],
        f"{name}/nodes": indices[:nodes],
        f"{name}/x": geometry.x[:nodes, : geometry.dim],
    }


def build_mesh(container: Container, description: dict[str, Any], name: str) -> dolfinx.mesh.Mesh:
    """Read a mesh and partition it anew. Collective."""
    comm, stored = container.comm, container.share(f"{name}/x")
    cells, count = container.share(f"{name}/cells"), description["nodes"]
    listed = container.share(f"{name}/nodes")
    element = build_element(description["element"], description["cell"])
    # DOLFINx trusts these sizes, and a header of version 1 has no checksum.
    fits = cells.shape[1:] == (element.basix_element.dim,) and cells.dtype.kind == "i"
    fits &= stored.shape[1:] == element.reference_value_shape and stored.dtype.kind == "f"
    fits &= comm.allreduce(int(listed.max(initial=0)), op=MPI.MAX) + 1 == count
    require(comm, fits, f"{container.path} is damaged: its header does not match its mesh")
    bounds = (count * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    positions = positions_of(comm, np.arange(*bounds, dtype=np.uint64), listed.astype(np.uint64))
    # A sub-mesh leaves gaps among its parent's indices, which no cell refers to.
    x = Halo(comm, len(stored), np.maximum(positions, 0)).fetch(stored)
    return dolfinx.mesh.create_mesh(comm, cells, ufl.Mesh(element), x)
