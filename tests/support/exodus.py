"""Small Exodus files, written through netCDF."""

import functools
from pathlib import Path

import netCDF4
import numpy as np

from hdsa_dolfinx.io.parsers.process import parse

SQUARE = np.array([[i, j] for j in (0, 0.5, 1) for i in (0, 0.5, 1)])
QUADS = np.array([[0, 1, 4, 3], [1, 2, 5, 4], [3, 4, 7, 6], [4, 5, 8, 7]])


def write_exodus(path, *arguments, **options):
    """Write where the reader reads, since h5py in this process can break netCDF4's HDF5."""
    return parse(functools.partial(_write, **options), Path(path), *arguments, netcdf=True)


def _write(
    path,
    nodal=(),
    elemental=(),
    times=(0.0,),
    x=SQUARE,
    blocks=(("QUAD4", QUADS),),
    kind="NETCDF3_64BIT_OFFSET",
):
    """An elemental variable has a value, or None, for each block."""
    nodal, elemental = dict(nodal), dict(elemental)
    with netCDF4.Dataset(path, "w", format=kind) as file:
        file.setncatts({"floating_point_word_size": 8, "file_size": 1, "title": "test"})
        sizes = {"time_step": None, "len_name": 33, "num_dim": x.shape[1], "num_nodes": len(x)}
        sizes |= {"num_elem": sum(len(cells) for _, cells in blocks), "num_el_blk": len(blocks)}
        for name, size in sizes.items():
            file.createDimension(name, size)

        def put(name, dtype, dimensions, values):
            for dimension, size in zip(dimensions.split(), np.shape(values), strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, size)
            variable = file.createVariable(name, dtype, dimensions.split())
            variable[:] = values
            return variable

        def put_steps(name, dimension, count, values):
            put(name, "f8", f"time_step {dimension}", np.broadcast_to(values, (len(times), count)))

        put("time_whole", "f8", "time_step", times)
        put("eb_prop1", "i4", "num_el_blk", 10 * (1 + np.arange(len(blocks))))
        for axis, column in zip("xyz", x.T, strict=False):
            put(f"coord{axis}", "f8", "num_nodes", column)
        for label, names in (("nod", nodal), ("elem", elemental)):
            if names:
                letters = np.array([name.encode() for name in names], "S33").view("S1")
                dimensions = f"num_{label}_var len_name"
                put(f"name_{label}_var", "S1", dimensions, letters.reshape(-1, 33))
        for b, (shape, cells) in enumerate(blocks, 1):
            dimensions = f"num_el_in_blk{b} num_nod_per_el{b}"
            put(f"connect{b}", "i4", dimensions, cells + 1).elem_type = shape
            for k, values in enumerate(elemental.values(), 1):
                if values[b - 1] is not None:
                    name = f"vals_elem_var{k}eb{b}"
                    put_steps(name, f"num_el_in_blk{b}", len(cells), values[b - 1])
        for k, values in enumerate(nodal.values(), 1):
            put_steps(f"vals_nod_var{k}", "num_nodes", len(x), values)
    return path
