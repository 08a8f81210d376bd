"""Limits on the size of a problem. Each is checked before the memory for it is allocated."""

from ssfilter.errors import InputError

#: The size of a file that is read.
FILE_BYTES = 2**28
#: The cells in all the sheets of an xlsx workbook.
WORKBOOK_CELLS = 20_000_000
#: The rows of the data, including those that are added for skipped steps.
ROWS = 5_000_000
#: The elements of the state.
STATES = 500
#: The elements of one array in a model's method.
MODEL_ARRAY = 1_000_000
#: The numbers in one array that grows with the rows.
NUMBERS = 100_000_000
#: The rows that the grid engine takes.
GRID_ROWS = 200_000
#: The steps of a forecast.
FORECAST_STEPS = 100_000
#: The sub-steps of a `Simulated` transition, for one row.
SUB_STEPS = 100_000
#: The terms that the grid keeps for the transitions between discrete states.
GRID_TERMS = 12_000_000
#: The largest values of the engines' settings `replicates` and `threads`.
REPLICATES = 100_000
THREADS = 1024
#: The memory that one run of a particle filter may allocate.
PARTICLE_BYTES = 2**31


def check_rows(rows: int, subject: str = "The data have") -> None:
    """Raise an `InputError`, whose message starts with `subject`, if there are more rows than `ROWS`."""
    if rows > ROWS:
        raise InputError(f"{subject} {rows:,} rows, and the limit is {ROWS:,}.")


def check_numbers(rows: int, each: int, what: str) -> None:
    """Raise an `InputError` if an array with `each` numbers for every row would be larger than `NUMBERS`.

    `what` tells the user why a row needs that many, such as "40 states".
    """
    if rows * each > NUMBERS:
        raise InputError(
            f"{rows:,} rows are too many with {what}: the limit is then {NUMBERS // each:,} rows."
        )
