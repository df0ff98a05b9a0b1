"""Parquet files, as cells."""

from pathlib import Path

from geoassim.errors import InputError
from geoassim.limits import require_table, within_limit
from geoassim.observations.readers.cells import Cells


def read_parquet(path: Path) -> Cells:
    import pyarrow as arrow
    import pyarrow.parquet

    try:
        with pyarrow.parquet.ParquetFile(path) as file:
            require_table(file.metadata.num_rows, file.metadata.num_columns, path)
            within_limit(file.metadata.num_columns, "columns", path)
            flat = [f.name for f in file.schema_arrow if not arrow.types.is_nested(f.type)]
            table = file.read(flat)
        for at, field in enumerate(table.schema):
            if arrow.types.is_decimal(field.type):
                # By way of text, 17.6 stays the float that is nearest to it.
                numbers = table[at].cast(arrow.string()).cast(arrow.float64())
                table = table.set_column(at, field.name, numbers)
            elif arrow.types.is_binary(field.type) or arrow.types.is_large_binary(field.type):
                table = table.set_column(at, field.name, arrow.nulls(len(table)))
        frame = table.to_pandas(ignore_metadata=True)
    except (arrow.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"Cannot read {path}; is it cut off or damaged? ({error})") from error
    cells = Cells.of_frame(frame.drop(columns=frame.filter(like="__index_level_").columns), path)
    cells.notes.append(("Format", "Parquet"))
    return cells
