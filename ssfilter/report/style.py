"""Colours and dashes. They are Okabe and Ito's and Paul Tol's, which stay apart for colour-blind readers."""

from dataclasses import dataclass

from ssfilter.engines.registry import ENGINES, engine_entry

INK, GREY, PALE = "#222222", "#777777", "#bbbbbb"
POSITIVE, NEGATIVE = "#004488", "#BB5566"
PALETTE = ("#332288", "#CC6677", "#117733", "#DDCC77", "#88CCEE", "#AA4499", "#44AA99", "#999933")
_DASHES: tuple[tuple[float, ...], ...] = ((), (4, 1.5), (1.5, 1.5))


@dataclass(frozen=True)
class Style:
    """How the marks of one engine, method or series are drawn. It enters the legend if it has a label."""

    colour: str
    label: str = ""
    #: The lengths of dashes and gaps in turn. With them, lines that coincide can still be told apart.
    dashes: tuple[float, ...] = ()


DATA = Style(INK, "data")
TRUTH = Style("#555555", "truth", (1, 1.2))
#: What is not an engine, but has the same style in every figure. A `ReportEntry` can add its own.
NAMED_STYLES = {TRUTH.label: TRUTH}


def _from_palette(position: int, label: str, colours: tuple[str, ...] = PALETTE) -> Style:
    """Once the colours run out, they are used again with other dashes."""
    turn, index = divmod(position, len(colours))
    return Style(colours[index], label, _DASHES[turn % len(_DASHES)])


def style_of(name: str) -> Style:
    """An engine's or a method's style, which is the same in every figure."""
    if name not in ENGINES:
        return NAMED_STYLES.get(name, Style(PALETTE[0], name))
    entry = engine_entry(name)
    if entry.colour is not None:
        return Style(entry.colour, name, entry.dashes)
    without_colour = [other for other in ENGINES if ENGINES[other].colour is None]
    # The palette's first colour is for what has no style at all.
    return _from_palette(without_colour.index(name), name, PALETTE[1:])


def distinct_styles(labels: list[str], are_methods: bool = False) -> list[Style]:
    """For things that have no order. If they are methods, those with a style of their own keep it."""
    styles = {}
    if are_methods:
        styles = {label: style_of(label) for label in labels if label in ENGINES or label in NAMED_STYLES}
    taken = {style.colour for style in styles.values()}
    spare = tuple(colour for colour in PALETTE if colour not in taken) or PALETTE
    for position, label in enumerate([label for label in labels if label not in styles]):
        styles[label] = _from_palette(position, label, spare)
    return [styles[label] for label in labels]


def ordered_styles(labels: list[str]) -> list[Style]:
    """For things that have an order: from dark to light."""
    from matplotlib import colormaps, colors  # see canvas.py for why it is imported late

    styles = []
    for position, label in enumerate(labels):
        lightness = 0.85 * position / max(len(labels) - 1, 1)
        styles.append(Style(colors.to_hex(colormaps["viridis"](lightness)), label))
    return styles
