"""Whether the data confine a diffuse first state. If they do not, the likelihood is infinite.

A flat prior leaves the integral of the data's density over the first state. That is infinite if the density
levels off in some direction, which no engine can see from the neighbourhood that it integrates over. So the
model is run, with fixed noise, from first states that are far out. A direction is dropped at the first row
that rules it out, which is nearly always one of the first.
"""

from typing import NamedTuple

import numpy as np

from ssfilter.compiler.degree import LINEAR, degree
from ssfilter.compiler.linearity import is_linear_gaussian
from ssfilter.compiler.views import view
from ssfilter.engines.factory import make_engine
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.panels import group_name
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import Evaluation
from ssfilter.engines.registry import DEFAULT_ENGINE, engine_entry
from ssfilter.engines.sub_steps import continuous_problem
from ssfilter.errors import EngineError, InfiniteLikelihood
from ssfilter.model.distributions.base import has_own_innovation, mean_and_cov
from ssfilter.results.coded_warnings import Code, CodedWarning
from ssfilter.tolerances import LEVEL_DENSITY, NEGLIGIBLE_PLATEAU

# How far out the runs begin, as multiples of an element's size or spread. At the last, overflow is forgiven.
_DISTANCES = np.array([0.0, 30.0, 60.0, 1e6])
_DIFFERENCE_STEP = 1e-4
# Once the rows' slopes, each of unit length, give this much in every direction, none can be flat.
_SEEN_INFORMATION = 1e-8


class _Runs:
    """Runs of the model from several first states, side by side. Each is in one group."""

    def __init__(self, problem: Problem, values: np.ndarray, path: np.ndarray) -> None:
        self.problem, self.values, self.path = problem, values, path
        self.draws = view(problem.trace, "draws")
        self.firsts = problem.first_rows
        self.lengths = np.diff(self.firsts, append=problem.steps)
        diffuse = problem.trace.diffuse
        self.centres = path[self.firsts][:, diffuse]
        self.scales = np.maximum(abs(self.centres), problem.spread[self.firsts][:, diffuse])

    def step(
        self, t: int, groups: np.ndarray, shifts: np.ndarray, previous: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The states at row t, by element, run and offset; and the data's log density, by run and offset.

        `shifts` moves the diffuse elements, by run, offset and element. Offset 0 must be no shift. The
        density is taken at `path` plus a run's difference from that one, and is 0 after a group's last row.
        """
        trace, lanes = self.problem.trace, shifts.shape[:2]
        at = self.firsts[groups] + np.minimum(t, self.lengths[groups] - 1)
        columns = self.problem.rows_at(self.values)[at].T[:, :, None]
        noise = [np.sin(1.0 + 7.3 * t + 2.1 * k) for k in range(trace.noises)]
        if t == 0:
            starts = self.centres[groups, None] + self.scales[groups, None] * shifts
            for k, position in enumerate(trace.diffuse_noises):
                noise[position] = starts[:, :, k]
        given = {"parameter": self.values, "column": columns, "observed": columns}
        states = self.draws.evaluate(
            "next" if t else "first", given | {"noise": noise, "previous": previous}, *lanes
        )
        moved = self.path[at].T[:, :, None] + (states - states[:, :, :1])
        densities = self.draws.evaluate("observation", given | {"state": moved}, *lanes)
        return states, np.where((t < self.lengths[groups])[:, None], densities, 0.0)

    def least_seen_directions(self) -> np.ndarray:
        """For each group, the combination of diffuse elements that changes the data's density least."""
        size, groups = self.centres.shape[1], np.arange(self.firsts.size)
        offsets = _DIFFERENCE_STEP * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        offsets[1:] += 0.03 * np.sin(1.0 + np.arange(size))  # on a path that fits exactly, every slope is 0
        shifts, states = np.tile(offsets, (groups.size, 1, 1)), np.zeros(0)
        information = np.zeros((groups.size, size, size))
        for t in range(min(self.lengths.max(), 50 + 4 * self.problem.size)):
            states, densities = self.step(t, groups, shifts, states)
            slopes = np.nan_to_num(densities[:, 1 : 1 + size] - densities[:, 1 + size :], posinf=0, neginf=0)
            slopes /= np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-300)
            information += slopes[:, :, None] * slopes[:, None, :]
            if np.linalg.eigvalsh(information).min() > _SEEN_INFORMATION:
                break
        return np.linalg.eigh(information)[1][:, :, 0]


class _Plateau(NamedTuple):
    group: int
    direction: np.ndarray
    #: Whether the density is the same all along the line, on both sides.
    is_flat: bool
    #: Whether only angles see this direction, so that the density comes round again along it.
    is_periodic: bool = False


@np.errstate(all="ignore")
def _find_plateau(runs: _Runs, combinations: bool) -> _Plateau | None:
    """The first direction in which the density levels off. Without `combinations`, one element moves."""
    group_count, size = runs.centres.shape
    lines = np.tile(np.eye(size), (group_count, 1, 1))
    if combinations and size > 1:
        lines = np.hstack([lines, runs.least_seen_directions()[:, None]])
    directions = np.stack([lines, -lines], axis=2).reshape(-1, size)
    alive, groups = np.arange(len(directions)), np.repeat(np.arange(group_count), 2 * lines.shape[1])
    states, changes = np.zeros(0), np.zeros((alive.size, _DISTANCES.size))
    for t in range(runs.lengths.max()):
        shifts = directions[alive, None] * _DISTANCES[:, None]
        states, densities = runs.step(t, groups[alive], shifts, states)
        changes += densities - densities[:, :1]
        is_level = (changes[:, 2] > changes[:, 1] - LEVEL_DENSITY) & ~(changes[:, 3] < changes[:, 2] - 1)
        kept = is_level & (changes[:, 1] > -NEGLIGIBLE_PLATEAU)
        alive, states, changes = alive[kept], states[:, kept], changes[kept]
        if not alive.size:
            return None
    level = set(alive[(abs(changes[:, 1:3]) < LEVEL_DENSITY).all(axis=1)].tolist())
    flat = [k for k in sorted(level) if k ^ 1 in level]  # opposite directions are neighbours
    k = flat[0] if flat else int(alive[0])
    return _Plateau(int(groups[k]), directions[k], bool(flat))


def _periodic(problem: Problem, values: np.ndarray, path: np.ndarray) -> _Plateau | None:
    """A direction that is seen only through angles whose means are linear in the state."""
    comes_round = [
        has_own_innovation(one.distribution) and degree(mean_and_cov(one.distribution)[0]) <= LINEAR
        for one in problem.trace.observations
        for _ in one.columns
    ]
    if not any(comes_round):
        return None
    plateau = _find_plateau(_Runs(problem.without(problem.seen & comes_round), values, path), True)
    return plateau._replace(is_flat=False, is_periodic=True) if plateau and plateau.is_flat else None


def _plateau(problem: Problem, values: np.ndarray, path: np.ndarray, combinations: bool) -> _Plateau | None:
    if not problem.trace.diffuse.any() or problem.trace.without_density:
        return None
    try:
        if problem.trace.processes:
            # Fixed noise needs the continuous form, which has a row for each sub-step.
            counts, problem = problem.sub_step_counts, continuous_problem(problem)
            path = np.pad(path.repeat(counts, axis=0), [(0, 0), (0, problem.size - path.shape[1])])
        return _find_plateau(_Runs(problem, values, path), combinations) or _periodic(problem, values, path)
    except EngineError:  # the model cannot be drawn from
        return None


def _plateau_beside(problem: Problem, values: np.ndarray, evaluation: Evaluation) -> _Plateau | None:
    """One that is not far below the density at an engine's estimated states."""
    if is_linear_gaussian(problem.trace):  # its density is level only along a whole line
        return None
    path = problem.guess
    if evaluation.states:
        path = evaluation.states.mean[:, : problem.size]
    elif evaluation.mode is not None and not problem.trace.processes:
        path = evaluation.mode[:, problem.trace.layout.places]
    return _plateau(problem, values, path, combinations=False)


def _describe(problem: Problem, plateau: _Plateau) -> str:
    diffuse = np.array(problem.trace.state_names)[problem.trace.diffuse]
    names = diffuse[abs(plateau.direction) > 0.01].tolist()
    subject = names[0] if len(names) == 1 else f"a combination of {', '.join(names[:-1])} and {names[-1]}"
    side = "rises" if plateau.direction.sum() > 0 else "falls"
    how = "do not depend on it" if plateau.is_flat else f"stay likely however far it {side}"
    place = (
        f" in {group_name(problem, problem.groups[plateau.group].start)}" if problem.group_count > 1 else ""
    )
    if plateau.is_periodic:
        return (
            f"The likelihood is infinite: the data{place} see the diffuse {subject} only as an angle, so "
            "each whole turn of it is as likely. Give it a proper first distribution, such as a Normal with "
            "an sd of 1 around the first angle."
        )
    return (
        f"The likelihood is infinite: the data{place} do not confine the diffuse first state. They cannot "
        f"determine {subject}, and {how}. Give it a proper first distribution, such as a wide Normal."
    )


def unconfined(problem: Problem, values: np.ndarray) -> str | None:
    """Sentences on why the likelihood is infinite, if it is; for an engine that has failed."""
    plateau = _plateau(problem, values, problem.guess, combinations=True)
    return None if plateau is None else _describe(problem, plateau)


def check_confined(engine: str, problem: Problem, values: np.ndarray) -> None:
    """Raise `InfiniteLikelihood` if the data do not depend on a part of the diffuse first state."""
    if not engine_entry(engine).sees_flat_directions:
        plateau = _plateau(problem, values, problem.guess, combinations=True)
        if plateau and plateau.is_flat:
            raise InfiniteLikelihood(_describe(problem, plateau))


def check_integrable(engine: str, problem: Problem, values: np.ndarray) -> None:
    """As `check_confined`, for one likelihood. An exact engine would also spend all its work on a plateau."""
    check_confined(engine, problem, values)
    if engine_entry(engine).is_exact and problem.trace.diffuse.any():
        try:
            evaluation = make_engine(DEFAULT_ENGINE, problem, EngineOptions()).evaluate(values)
        except EngineError:
            evaluation = Evaluation(np.nan)
        if plateau := _plateau_beside(problem, values, evaluation):
            raise InfiniteLikelihood(_describe(problem, plateau))


def confinement_warnings(problem: Problem, values: np.ndarray, evaluation: Evaluation) -> list[CodedWarning]:
    """One if the likelihood is infinite, although an engine has given this value."""
    plateau = _plateau_beside(problem, values, evaluation)
    if plateau is None:
        return []
    text = f"{_describe(problem, plateau)} The value that is shown covers only a part of its range."
    return [CodedWarning(Code.INFINITE_LIKELIHOOD, text)]
