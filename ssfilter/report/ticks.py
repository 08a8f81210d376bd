"""Where an axis has its ticks, and how they are labelled."""

from matplotlib import dates
from matplotlib.axis import Axis
from matplotlib.ticker import Formatter, FuncFormatter, MaxNLocator, NullLocator

_ROUND_STEPS = [1, 2, 5, 10]
#: The size from which a unit is used, the unit, and its suffix. The largest numbers have exponents instead.
_UNITS = ((2e12, 1.0, ""), (2e9, 1e9, "G"), (2e6, 1e6, "M"), (1e4, 1e3, "k"))


def _unit_for(largest: float) -> tuple[float, str]:
    for least, unit, suffix in _UNITS:
        if largest >= least:
            return unit, suffix
    return 1.0, ""


def _digits_to_tell_apart(values: list[float]) -> int:
    for digits in range(5, 16):
        if len({f"{x:.{digits}g}" for x in values}) == len(set(values)):
            return digits
    return 16


class _NumberFormatter(Formatter):
    """Thousands as k and millions as M, with as many digits as keep the ticks apart."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.format_ticks([x])[0]

    def format_ticks(self, values: list[float]) -> list[str]:
        largest = max(map(abs, values), default=0.0)
        unit, suffix = _unit_for(largest)
        # A tick at zero can come with rounding error.
        scaled = [0.0 if abs(x) < 1e-9 * largest else x / unit for x in values]
        digits = _digits_to_tell_apart(scaled)
        labels = [f"{x:.{digits}g}{suffix}" if x else "0" for x in scaled]
        return [label.replace("-", "\N{MINUS SIGN}") for label in labels]


def at_round_numbers(axis: Axis, most_intervals: int) -> None:
    axis.set_major_locator(MaxNLocator(most_intervals, steps=_ROUND_STEPS))
    axis.set_major_formatter(_NumberFormatter())
    axis.set_minor_locator(NullLocator())


def at_whole_numbers(axis: Axis, most_intervals: int) -> None:
    axis.set_major_locator(MaxNLocator(most_intervals, steps=_ROUND_STEPS, integer=True, min_n_ticks=1))
    axis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:.0f}"))


def at_dates(axis: Axis, most_ticks: int) -> None:
    locator = dates.AutoDateLocator(minticks=2, maxticks=most_ticks)
    axis.set_major_locator(locator)
    axis.set_major_formatter(dates.ConciseDateFormatter(locator))
