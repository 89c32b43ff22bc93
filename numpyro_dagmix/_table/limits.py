"""How large a table may be."""

MAX_COLUMNS = 256
MAX_LEVELS = 100  # Codes are int8.
MAX_CELLS = 2_000_000_000
# The cells of a text file are held in memory until they are coded, at some ten bytes a cell.
MAX_BYTES = 2_000_000_000
# A worksheet is held whole, from its first cell to its last, at some 50 bytes a cell.
MAX_SHEET_CELLS = 100_000_000
# A column of numbers with more distinct values than this is a measurement.
MAX_NUMERIC_LEVELS = 20


def check_size(num_rows: int, num_columns: int) -> None:
    if num_columns > MAX_COLUMNS:
        raise ValueError(
            f"The table has {num_columns:,} columns, and the limit is {MAX_COLUMNS}. Choose some "
            "with columns= (--columns), or leave some out with exclude= (--exclude)."
        )
    if num_rows * num_columns > MAX_CELLS:
        raise ValueError(
            f"The table has {num_rows:,} rows by {num_columns} columns, and the limit is "
            f"{MAX_CELLS:,} cells. Take a sample of the rows, or choose fewer columns with "
            "columns= (--columns)."
        )


def check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"it is over the limit of {MAX_BYTES:,} bytes of text or unpacked data. Save it as "
            "Parquet, or pass a data frame."
        )
