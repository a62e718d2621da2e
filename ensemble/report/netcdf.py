"""results.nc, as xarray would write it. Importing xarray takes longer than a short study does."""

import io

import numpy as np

from ensemble.report.result import FORMAT, Result


def netcdf(result: Result) -> bytes:
    """Made in memory, since HDF5 does not survive a full disk."""
    import h5netcdf
    import h5py

    variables = result.variables()
    variables |= {name: ((name,), np.asarray(values), {}) for name, values in result.coords.items()}
    if not all(values.ndim == len(dims) and values.dtype.kind in "fiubU" for dims, values, _ in variables.values()):
        return bytes(result.data.to_netcdf(engine="h5netcdf"))  # dates and the like need its conventions
    with h5netcdf.File(content := io.BytesIO(), "w") as file:
        file.attrs.update(format=FORMAT, task=result.summary["task"])
        file.dimensions = {
            dim: size for dims, values, _ in variables.values() for dim, size in zip(dims, values.shape, strict=True)
        }
        for name, (dims, values, attributes) in variables.items():
            if values.dtype.kind == "U":
                values = values.astype(h5py.string_dtype())
            elif values.dtype.kind == "b":
                values, attributes = values.astype(np.int8), {**attributes, "dtype": "bool"}
            fill = values.dtype.type(np.nan) if values.dtype.kind == "f" else None
            file.create_variable(name, dims, values.dtype, values, fillvalue=fill).attrs.update(attributes)
    return content.getvalue()
