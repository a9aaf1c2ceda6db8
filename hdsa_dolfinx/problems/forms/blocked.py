"""Blocked forms, whose test and trial functions come in parts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse
import ufl
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from hdsa_dolfinx.linalg.sparse import owned_rows
from hdsa_dolfinx.problems.compilation.measures import share_tags
from hdsa_dolfinx.problems.forms.symbolic import private_form, require_form
from hdsa_dolfinx.problems.forms.variables import Variable
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.lists import ListSpace, pieces_of


def private_residual(
    given: Any, name: str, state: Variable, substitutions: Mapping[Any, Any]
) -> ufl.Form:
    """Return the user's form, or list of blocks, as one form of the stand-ins."""
    listed = isinstance(given, list | tuple)
    integrals = []
    for index, block in enumerate(given if listed else [given]):
        if listed and (block is None or isinstance(block, ufl.ZeroBaseForm)):
            continue
        label = f"{name}[{index}]" if listed else name
        require_form(block, label, 1)
        # DOLFINx chooses the quadrature rule of each block by itself.
        for part in blocks_of(expand_derivatives(share_tags(block))).values():
            test = part.arguments()[0]
            field = _field_of(test, index if listed else None, state, label)
            replaced = private_form(part, {**substitutions, test: state.tests()[field]})
            # A part of a mixed Function is an expression, and its gradient must reach the Function.
            integrals += expand_derivatives(replaced).integrals()
    return ufl.Form(integrals)


def require_every_block(given: Any, state: Variable) -> None:
    """Raise ``ValueError`` unless each field of the state has an equation."""
    listed = isinstance(given, list | tuple)
    found = {
        _field_of(test, index if listed else None, state, "residual")
        for index, block in enumerate(given if listed else [given])
        if isinstance(block, ufl.Form)
        for test in expand_derivatives(block).arguments()
    }
    if missing := set(range(len(state.substitutions))) - found:
        raise ValueError(f"residual has no test function for state[{min(missing)}]")


def _field_of(test: ufl.Argument, block: int | None, state: Variable, name: str) -> int:
    """Return the index of the state's Function that a test function belongs to."""
    V, spaces = test.ufl_function_space(), [each.function_space for each in state.substitutions]
    same = [k for k, space in enumerate(spaces) if space._cpp_object is V._cpp_object]
    alike = same
    if isinstance(state.space, ListSpace):
        alike = [k for k, space in enumerate(spaces) if _is_alike(space, V)]
    for choice in ([test.part()], same, [block], alike):
        if len(choice) == 1 and choice[0] in alike:
            return choice[0]
    if not alike:
        raise ValueError(f"The test function of {name} must be in the state's function space")
    raise ValueError(
        f"The test function of {name} could be that of several fields of the state. Take it from "
        "a ufl.MixedFunctionSpace of their spaces."
    )


def _is_alike(first: Any, second: Any) -> bool:
    same_mesh = first.mesh._cpp_object is second.mesh._cpp_object
    return same_mesh and first.ufl_element() == second.ufl_element()


def blocks_of(form: ufl.Form) -> dict[tuple[int, ...], ufl.Form]:
    """Return the blocks that are not zero, by the parts of their arguments."""
    if form.empty():
        return {}
    arguments, blocks = form.arguments(), {(): form}
    for number in sorted({argument.number() for argument in arguments}):
        parts = [argument for argument in arguments if argument.number() == number]
        # UFL lists them in an order that differs between ranks.
        parts.sort(key=lambda argument: argument.part() or 0)
        blocks = {
            (*key, kept.part() or 0): block  # type: ignore[misc]
            for key, whole in blocks.items()
            for kept in parts
            if not (block := _keeping(whole, kept, parts)).empty()
        }
    return blocks  # type: ignore[return-value]


def _keeping(form: ufl.Form, kept: ufl.Argument, parts: Sequence[ufl.Argument]) -> ufl.Form:
    zeros = {part: ufl.zero(part.ufl_shape) for part in parts if part is not kept}
    rest = expand_derivatives(ufl.replace(form, zeros)) if zeros else form
    return ufl.Form([each for each in rest.integrals() if kept in ufl.Form([each]).arguments()])


def joined(mats: Mapping[tuple[int, ...], PETSc.Mat], rows: Space, columns: Space) -> PETSc.Mat:
    """Return one matrix with the rows and columns of lists, from its blocks. Collective."""
    comm, first = rows.comm, rows.comm.exscan(rows.size) or 0
    sizes = np.array(comm.allgather([part.size for part, _ in pieces_of(columns)]))
    starts = (np.cumsum(sizes) - sizes.ravel()).reshape(sizes.shape)
    # A saddle point's zero diagonal must be stored, for Dirichlet rows and for pivoting.
    diagonal = np.arange(rows.size if rows is columns else 0)
    entries = [(np.zeros(len(diagonal)), diagonal, first + diagonal)]
    for (row, column), mat in mats.items():
        block, ranges = owned_rows(mat).tocoo(), mat.getOwnershipRangesColumn()
        owners = np.searchsorted(ranges, block.col, side="right") - 1
        moved = block.col - ranges[owners] + starts[owners, column]
        entries.append((block.data, block.row + pieces_of(rows)[row][1].start, moved))
        mat.destroy()
    values, *indices = (np.concatenate(each) for each in zip(*entries, strict=True))
    whole = scipy.sparse.csr_array((values, indices), shape=(rows.size, columns.global_size))
    csr = (whole.indptr.astype(PETSc.IntType), whole.indices.astype(PETSc.IntType), whole.data)
    layout = ((rows.size, rows.global_size), (columns.size, columns.global_size))
    return PETSc.Mat().createAIJ(layout, csr=csr, comm=comm)
