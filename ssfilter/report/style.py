"""Colours and dashes. They are Okabe and Ito's and Paul Tol's, which stay apart for colour-blind readers."""

from dataclasses import dataclass

from matplotlib import colormaps, colors

INK, GREY, PALE = "#222222", "#777777", "#bbbbbb"
POSITIVE, NEGATIVE = "#004488", "#BB5566"


@dataclass(frozen=True)
class Look:
    """How one source is drawn. It enters the legend if it has a label."""

    colour: str
    label: str = ""
    #: Lines that coincide still show through one another, and stay apart when printed in grey.
    dashes: tuple[float, ...] = ()


_SOURCES: dict[str, tuple[str, tuple[float, ...]]] = {
    "laplace": ("#0072B2", ()),
    "ekf": ("#E69F00", (4, 2)),
    "iekf": ("#D55E00", (6, 2, 1, 2)),
    "ukf": ("#882255", (2, 2)),
    "grid": ("#000000", (1.2, 1.8)),
    "guided": ("#009E73", (2.5, 3)),
    "particle": ("#CC79A7", (7, 3)),
    "annealed": ("#56B4E9", (5, 2, 2, 2)),
    "adapt": ("#332288", (5, 1.5)),
    "xsa": ("#AA4499", (2, 1.5)),
    "separable": ("#999933", (6, 1.5, 1, 1.5)),
    "separable-walk": ("#44AA99", (3, 1.5, 1, 1.5)),
    "truth": ("#555555", (1, 1.2)),
}
_OTHERS = ("#332288", "#CC6677", "#117733", "#DDCC77", "#88CCEE", "#AA4499", "#44AA99", "#999933")
_DASHES: tuple[tuple[float, ...], ...] = ((), (4, 1.5), (1.5, 1.5))
DATA = Look(INK, "data")


def look(source: str) -> Look:
    """An engine or a method has the same one in every figure."""
    colour, dashes = _SOURCES.get(source, (_OTHERS[0], ()))
    return Look(colour, source, dashes)


def looks(labels: list[str], are_methods: bool = False) -> list[Look]:
    """For things without an order, such as surveys. Among methods, an engine keeps its own."""
    own = {label: look(label) for label in labels if are_methods and label in _SOURCES}
    taken = {one.colour for one in own.values()}
    spare = [colour for colour in _OTHERS if colour not in taken]
    for k, label in enumerate(label for label in labels if label not in own):
        own[label] = Look(spare[k % len(spare)], label, _DASHES[k // len(spare) % len(_DASHES)])
    return [own[label] for label in labels]


def ramp(labels: list[str]) -> list[Look]:
    """For things in order, such as ages: from dark to light."""
    shares = (0.85 * k / max(len(labels) - 1, 1) for k in range(len(labels)))
    return [
        Look(colors.to_hex(colormaps["viridis"](x)), name) for x, name in zip(shares, labels, strict=True)
    ]
