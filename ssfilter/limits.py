"""The largest problems that are taken. Each is checked before the memory for it is asked for."""

from ssfilter.errors import InputError

FILE_BYTES = 2**28
WORKBOOK_CELLS = 20_000_000
ROWS = 5_000_000
STATES = 500
#: The elements of one array in a model's method.
MODEL_ARRAY = 1_000_000
#: The numbers in one array that grows with the rows.
NUMBERS = 100_000_000
GRID_ROWS = 200_000
REPLICATES = 100_000
THREADS = 1024
#: What one run of a particle filter may allocate.
PARTICLE_BYTES = 2**31


def check_rows(rows: int, subject: str = "The data have") -> None:
    if rows > ROWS:
        raise InputError(f"{subject} {rows:,} rows, and the limit is {ROWS:,}.")


def check_numbers(rows: int, each: int, what: str) -> None:
    """`what` says why a row needs that many numbers."""
    if rows * each > NUMBERS:
        raise InputError(
            f"{rows:,} rows are too many with {what}: the limit is then {NUMBERS // each:,} rows."
        )
