"""From a pandas DataFrame to a table, with every digit of its integers."""

from typing import Any

from astropy.table import Column, MaskedColumn, Table


def from_data_frame(frame: Any) -> Table:
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    names = [str(name) for name in frame.columns]
    table = Table()
    for position, name in enumerate(names):
        series = frame.iloc[:, position]
        # The usual conversion turns nullable integers into floats.
        dtype = getattr(series.dtype, "numpy_dtype", None)
        if dtype is not None and dtype.kind in "iuf":
            data = series.to_numpy(dtype=dtype, na_value=0)
        else:
            data = series.to_numpy()
        if names.count(name) > 1:
            name = f"{name}_{names[: position + 1].count(name)}"
        missing = series.isna().to_numpy()
        column = MaskedColumn(data, mask=missing) if missing.any() else Column(data)
        table.add_column(column, name=name, rename_duplicate=True)
    return table
