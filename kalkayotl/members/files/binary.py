"""FITS, parquet, HDF5 and VOTable, whose size is checked before any row is loaded."""

import io
import math
import re
from collections.abc import Iterator
from typing import Any

from astropy.io import fits, votable
from astropy.table import Column, Table

from ...exceptions import InputError
from ..tables import from_data_frame
from .content import PADDING, Content, check_limit

_FITS_BLOCK = 2880
_LINK = re.compile(rb"""STREAM\s[^<]*\bhref\s*=\s*["']""")
_FIELD = re.compile(rb"<(?:\w+:)?FIELD\b([^>]*)>")
_ATTRIBUTE = re.compile(rb"""(\w+)\s*=\s*["']([^"']*)""")
_ITEM_BYTES = {
    b"boolean": 1, b"unsignedByte": 1, b"char": 1, b"short": 2, b"unicodeChar": 2, b"int": 4,
    b"float": 4, b"long": 8, b"double": 8, b"floatComplex": 8, b"doubleComplex": 16,
}  # fmt: skip
_ELSEWHERE = "only points to its rows elsewhere. Save it with the data inside."


def read_fits(content: Content) -> list[Table]:
    # Astropy is asked only for these units, so bytes that follow them do no harm.
    numbers = [n for n, is_table in enumerate(_survey_fits(content)) if is_table]
    if not numbers:
        raise InputError(
            f"{content.subject} is a FITS file with no table in it, such as an image. Give the "
            "list of stars."
        )
    with content.seekable() as stream, fits.open(stream, memmap=False) as units:
        return [_fits_table(units[number]) for number in numbers]


def _survey_fits(content: Content) -> Iterator[bool]:
    """For each header-and-data unit, whether it is a table. Those over a limit are refused."""
    with content.open() as stream:
        while (text := stream.read(_FITS_BLOCK)).startswith((b"SIMPLE  =", b"XTENSION")):
            while not re.match(rb"(?s)(?:.{80})*?END     ", text[-_FITS_BLOCK:]):
                if not (block := stream.read(_FITS_BLOCK)) or len(text) > 2000 * _FITS_BLOCK:
                    raise ValueError("a header has no end")
                text += block
            header = fits.Header.fromstring(text)
            is_table = "TABLE" in header.get("XTENSION", "") and not header.get("ZIMAGE")
            check_limit("rows", header["NAXIS2"] if is_table else 0, content.subject)
            end = stream.tell() + max(header.data_size_padded, 0)
            check_limit("bytes", end, content.subject)
            stream.seek(end)
            yield is_table


def _fits_table(hdu: Any) -> Table:
    table = Table.read(hdu, unit_parse_strict="silent")
    # Astropy leaves the UCDs and descriptions of TOPCAT and VizieR in the header.
    for number, name in enumerate(hdu.columns.names, start=1):
        if name in table.colnames:
            header, info = hdu.header, table[name].info
            if ucd := header.get(f"TUCD{number}") or header.get(f"UCD__{number}"):
                info.meta = {**(info.meta or {}), "ucd": ucd}
            comment = header.get(f"TCOMM{number}") or header.comments[f"TTYPE{number}"]
            info.description = info.description or comment or None
    return table


def read_parquet(content: Content) -> list[Table]:
    import pandas
    import pyarrow.parquet

    with content.seekable() as stream:
        file = pyarrow.parquet.ParquetFile(stream)
        layout = file.metadata
        check_limit("rows", layout.num_rows, content.subject)
        stored = sum(layout.row_group(i).total_byte_size for i in range(layout.num_row_groups))
        widths = {"BOOLEAN": 1, "INT64": 8, "DOUBLE": 8}
        row_bytes = sum(widths.get(column.physical_type, 4) for column in file.schema)
        check_limit("bytes", max(stored, layout.num_rows * row_bytes), content.subject)
        if b"table_meta_yaml" in (file.schema_arrow.metadata or {}):
            return [Table.read(stream, format="parquet")]
        # Astropy's reader would turn identifiers with gaps into floats.
        frame = file.read(use_threads=False).to_pandas(types_mapper=pandas.ArrowDtype)
    return [from_data_frame(frame)]


def read_hdf5(content: Content) -> list[Table]:
    """Tables of records, as astropy writes them, and groups that hold an array per column."""
    import h5py

    with content.seekable() as stream, h5py.File(stream, "r") as file:
        items: dict[str, Any] = {}
        file.visititems(items.__setitem__)
        if any("pandas_type" in item.attrs for item in items.values()):
            raise InputError(
                f"{content.subject} is a pandas HDF5 store, and reading one can run code that it "
                "holds. If you trust it, load it with pandas.read_hdf and pass the DataFrame, or "
                "save that as parquet."
            )
        arrays = {
            path: item
            for path, item in items.items()
            if isinstance(item, h5py.Dataset)
            and item.ndim == 1
            and "__table_column_meta" not in path
        }
        if any(array.external or array.is_virtual for array in arrays.values()):
            raise InputError(f"{content.subject} is an HDF5 file that {_ELSEWHERE}")
        check_limit("rows", max(map(len, arrays.values()), default=0), content.subject)
        check_limit("bytes", sum(array.nbytes for array in arrays.values()), content.subject)
        tables: dict[tuple[str, int], Table] = {}
        for path, array in arrays.items():
            if array.dtype.names:
                tables[path, -1] = Table.read(file, path=path, format="hdf5")
            else:
                # Vaex keeps each column in a group of its own.
                group, _, name = re.sub(r"(columns/.*)/data$", r"\1", path).rpartition("/")
                unit = array.attrs.get("unit", array.attrs.get("units"))
                column = Column(
                    array[()], name, unit=unit if isinstance(unit, str | bytes) else None
                )
                tables.setdefault((group, len(array)), Table()).add_column(column)
    for (path, _), table in tables.items():
        table.meta["name"] = path or "/"
    return [table for table in tables.values() if len(table.colnames) > 1]


def read_votable(content: Content) -> list[Table]:
    """The tables, with the query and its status in their metadata."""
    _survey_votable(content)
    data = content.read()
    # Astropy would follow the link, to another file or to the internet.
    if _LINK.search(data.replace(b"\0", b"")):
        raise InputError(f"{content.subject} is a VOTable that {_ELSEWHERE}")
    # The nulls of UTF-16 are no padding.
    document = votable.parse(
        io.BytesIO(data if 0 in data[:4] else data.strip(PADDING)), verify="ignore"
    )
    infos = [(info.name, info.value, info.content) for info in document.iter_info()]
    statuses = {value: text for name, value, text in infos if name == "QUERY_STATUS"}
    if "ERROR" in statuses:
        raise InputError(
            f"{content.subject} holds an error instead of a result: {statuses['ERROR']}"
        )
    meta = {
        name: f"{name}={text or value}"
        for name, value, text in infos
        if name in ("QUERY", "-out.max") and (text or value)
    }
    meta |= {"QUERY_STATUS": "OVERFLOW"} if "OVERFLOW" in statuses else {}
    tables = [element.to_table(use_names_over_ids=True) for element in document.iter_tables()]
    for table in tables:
        table.meta.update(meta)
    return [table for table in tables if table.colnames]


def _survey_votable(content: Content) -> None:
    """Apply the limits. Binary rows can be counted only where all of them have one length."""
    n_rows = row_bytes = 0.0
    widths: list[float] = []
    for block in content.blocks():
        widths += map(_field_bytes, _FIELD.findall(block) if b"FIELD" in block else ())
        if b"STREAM" in block:
            # Each row may start with a bit for each field, which says whether it is null.
            row_bytes = sum(widths) + math.ceil(len(widths) / 8) * (b"BINARY2" in block)
        if b"<" in block:
            n_rows += block.count(b"</TR>") + block.count(b":TR>") / 2
        elif row_bytes:
            n_rows += 0.75 * len(block.translate(None, PADDING)) / row_bytes  # in base 64
        check_limit("rows", n_rows, content.subject)


def _field_bytes(tag: bytes) -> float:
    """The length of a field in a binary row; infinite if that varies."""
    attributes = dict(_ATTRIBUTE.findall(tag))
    shape = attributes.get(b"arraysize", b"1").split(b"x")
    count = math.prod(max(int(each), 1) if each.isdigit() else math.inf for each in shape)
    return count * _ITEM_BYTES.get(attributes.get(b"datatype", b""), math.inf)
