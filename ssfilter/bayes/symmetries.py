"""Label switching and sign flips: other values of the parameters that a model may fit equally well.

A factor fits as well upside down, and regimes fit as well in any order. Random starts find only some of
those modes, and each that is missed biases the evidence.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from ssfilter.model.parameter_set import ParameterSet

# Labels are swapped only among this many, and no more signs than this are tried.
_MOST_LABELS, _MOST_TURNS = 6, 60


def _label_parts(parameters: ParameterSet) -> dict[int, tuple[str, tuple[str, ...]]]:
    """For each element of a vector or a matrix: its parameter, and its label for each axis."""
    return {
        at: (name, tuple(label.split(",")))
        for name, parameter in parameters.declared.items()
        if parameter.start.ndim
        for at, label in zip(parameters.positions[name], parameter.labels, strict=True)
    }


def _turned(parameters: ParameterSet, values: np.ndarray) -> Iterator[np.ndarray]:
    """All that can change sign; each parameter; and the elements that share a label, as a factor's do."""
    can_turn = parameters.free & (parameters.low == -parameters.high)
    by_label: defaultdict[object, list[int]] = defaultdict(list)
    for at, (name, parts) in _label_parts(parameters).items():
        for axis, part in enumerate(parts):
            by_label[name, axis, part].append(at)
            by_label[part].append(at)
    sets = [
        range(values.size),
        *(parameters.positions[name] for name in parameters.declared),
        *by_label.values(),
    ]
    distinct = dict.fromkeys(tuple(at for at in own if can_turn[at]) for own in sets)
    for own in sorted(filter(None, distinct), key=len, reverse=True)[:_MOST_TURNS]:
        turned = values.copy()
        turned[list(own)] *= -1
        yield turned


def _swapped(parameters: ParameterSet, values: np.ndarray) -> Iterator[np.ndarray]:
    """Each pair of labels, in every parameter that has both."""
    labelled = _label_parts(parameters)
    positions = {key: at for at, key in labelled.items()}
    by_axis: defaultdict[object, dict[str, None]] = defaultdict(dict)
    for name, parts in labelled.values():
        for axis, part in enumerate(parts):
            by_axis[name, axis][part] = None
    pairs = (pair for own in by_axis.values() if len(own) <= _MOST_LABELS for pair in combinations(own, 2))
    for one, other in dict.fromkeys(pairs):
        partner, swapped = {one: other, other: one}, values.copy()
        for at, (name, parts) in labelled.items():
            swapped[at] = values[positions.get((name, tuple(partner.get(x, x) for x in parts)), at)]
        yield swapped


def mirror_points(parameters: ParameterSet, point: np.ndarray) -> np.ndarray:
    """A row for each such point that is valid, and leaves the fixed elements as they are."""
    values, points = parameters.natural(point)[0], []
    with np.errstate(all="ignore"):
        for other in (*_turned(parameters, values), *_swapped(parameters, values)):
            if (other == values)[~parameters.estimated].all():
                points.append(replace(parameters, values=other).point())
    return np.reshape([x for x in points if np.isfinite(x).all()], (-1, point.size))
