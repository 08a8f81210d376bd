"""One search for modes: Newton's method from many starts, most of them made from the modes found so far.

The starts are the paths of small particle filters, and `perturbations` of a good mode. A mode that differs
from the best in several separate stretches of time is also tried one stretch at a time.
"""

import contextlib
import math
from collections import deque

import numpy as np

from ssfilter.compiler.definitions.draws import next_draw
from ssfilter.engines.gaussian.laplace import Laplace
from ssfilter.engines.gaussian.path_search import GaussianPath
from ssfilter.engines.modes.descents import Descents, descend
from ssfilter.engines.modes.filtered_paths import filtered_path
from ssfilter.engines.modes.mode_set import ModeSet
from ssfilter.engines.modes.perturbations import Perturbations
from ssfilter.engines.modes.ridges import Ridge, likely_ridges, most_curved
from ssfilter.engines.paths import DrawKernels, bind_draws
from ssfilter.errors import EngineError
from ssfilter.tolerances import NEGLIGIBLE_MODE, RIDGE_DEPTH, SAME_MODE

# The most modes that are kept, and the most numbers in them or in one round's starts.
_MOST_MODES, _MOST_NUMBERS = 600, 4_000_000
_KEPT_DONORS = 24
# The powers of the observations' density that give donors: one that ignores odd rows, and two that obey them.
_OBSERVATION_WEIGHTS = (0.03, 10.0, 300.0)
# The particles and the first state's dispersion, for filtered paths in turn.
_FILTERS = ((256, 1.0), (1, 3.0), (256, 3.0), (1, 10.0), (16, 3.0), (1, 1.0))
# A path is back at the best mode where no element is further from it than this many standard deviations.
_REJOINED_SDS = 0.3
# The work that Python does for a round, and for each mode that is new.
_ROUND_WORK, _NEW_MODE_WORK = 5e6, 3e5


class ModeSearch:
    """It begins with the mode `first`, and each call of `run_round` tries some more starts.

    Searches of successive `turn` begin with different filters, so that two short ones try more kinds.

    Attributes
    ----------
    best : GaussianPath
        The Gaussian at the mode of the highest weight so far.
    starts, work : int, float
        The starts that have been tried, and their work; see `Evaluation.work`.
    least_cost, least_unresolved_cost : float
        The lowest cost at a mode, and the lowest at which a descent ended without finding one.
    ridge : Ridge or None
        The most curved ridge that a descent followed, of those that are nearly as likely as the best mode.
    """

    def __init__(
        self, laplace: Laplace, values: np.ndarray, first: GaussianPath, rng: np.random.Generator, turn: int
    ) -> None:
        self.laplace, self.values, self.rng = laplace, values, rng
        self.best, self.starts, self.work, self.least_cost = first, 0, 0.0, first.cost
        self.least_unresolved_cost = math.inf
        self.ridge: Ridge | None = None
        self._draws: DrawKernels | None = None
        with contextlib.suppress(EngineError):  # a model that cannot be drawn from has the other starts
            self._draws = bind_draws(laplace.problem)
        self._around_best = Perturbations(laplace.problem, first)
        # Modes are told apart by two fixed projections of their states, and by their log-likelihoods.
        sd = np.sqrt(abs(first.states().cov.diagonal(axis1=1, axis2=2)))
        self._projections = np.sin(np.arange(2 * sd.size).reshape(-1, 2) ** 2 + 1.0) / math.sqrt(sd.size)
        self._projections /= np.where(sd > 0, sd, np.inf).reshape(-1, 1)
        self._signatures = np.zeros((0, 3))
        self._paths: list[np.ndarray] = []
        self._step_logliks: list[np.ndarray] = []
        self._donors: deque[np.ndarray] = deque(maxlen=_KEPT_DONORS)
        self._met: deque[np.ndarray] = deque([self._states(first.mode)], maxlen=_KEPT_DONORS)
        self._own_donors: list[np.ndarray] = []
        self._splices: deque[np.ndarray] = deque()
        self._spliced: set[tuple[int, float]] = set()
        self._filters_run = 2 * turn
        self._most_paths = max(_MOST_NUMBERS // first.mode.size, 4)
        self.descend_from(first.mode[None].copy())

    @property
    def found(self) -> int:
        """The number of distinct modes that it has met, however slight."""
        return max(len(self._signatures), 1)

    def modes(self) -> ModeSet:
        """Those that are not negligible."""
        if len(self._paths) <= 1:
            return ModeSet.single(self.best)
        return ModeSet(self.best, np.array(self._paths), np.sum(self._step_logliks, axis=1))

    def _states(self, paths: np.ndarray) -> np.ndarray:
        return paths[..., self.laplace.layout.places]

    def _is_new(self, path: np.ndarray, loglik: float) -> bool:
        """It is then recorded as met."""
        signature = np.append(self._states(path).reshape(-1) @ self._projections, loglik)
        allowed = SAME_MODE + 1e-9 * abs(signature)
        if (abs(self._signatures - signature) < allowed).all(axis=1).any():
            return False
        self._signatures = np.vstack([self._signatures, signature])
        return True

    def _descend(self, starts: np.ndarray, linear_at: GaussianPath | None, weight: float = 1.0) -> Descents:
        ends = descend(self.laplace, self.values, starts, linear_at, weight)
        self.work += float(ends.iterations.sum() + len(starts)) * self.laplace.iteration_work
        return ends

    def descend_from(self, starts: np.ndarray, linear_at: GaussianPath | None = None) -> None:
        """Find the modes to which these paths lead, and keep those that are new and not negligible."""
        ends = self._descend(starts, linear_at)
        self.least_cost = float(ends.costs.min(where=ends.is_mode, initial=self.least_cost))
        self._pursue(ends)
        self._note_ridges(ends)
        logliks = ends.step_logliks.sum(axis=1)
        new = [k for k in np.flatnonzero(ends.is_mode) if self._is_new(ends.paths[k], logliks[k])]
        self.work += _NEW_MODE_WORK * len(new)
        if not new:
            return
        paths = [*self._paths, *(ends.paths[k].copy() for k in new)]
        terms = [*self._step_logliks, *(ends.step_logliks[k].copy() for k in new)]
        totals = np.array([one.sum() for one in terms])
        order = np.argsort(-totals, kind="stable")
        to_split = range(len(self._paths), len(paths))
        while totals[order[0]] > self.best.loglik + SAME_MODE:
            try:
                self._adopt(paths[order[0]])
                to_split = range(len(paths))
                break
            except EngineError:  # it passed for a mode only at the search's looser tolerance
                order = order[1:]
        kept = order[totals[order] > totals[order[0]] - NEGLIGIBLE_MODE][: min(_MOST_MODES, self._most_paths)]
        if self._paths and totals[order[0]] <= self.best.loglik + SAME_MODE and to_split.start > 0:
            kept = np.append(0, kept[kept != 0])  # among equals, the first stays the best
        for recent in (self._donors, self._met):
            recent.extend(self._states(ends.paths[k]) for k in new)
        self._paths, self._step_logliks = [paths[k] for k in kept], [terms[k] for k in kept]
        for k in to_split:
            self._queue_splices(paths[k], terms[k])

    def _note_ridges(self, ends: Descents) -> None:
        ridges = likely_ridges(self.values, ends, self.least_cost)
        if self.ridge and self.ridge.cost < self.least_cost + RIDGE_DEPTH:
            ridges.append(self.ridge)
        self.ridge = most_curved(ridges)

    def _pursue(self, ends: Descents) -> None:
        """Give more time to a descent that found no mode, if it is already better than every mode."""
        costs = np.where(ends.is_mode | np.isnan(ends.costs), math.inf, ends.costs)
        if costs.min() < min(self.least_cost, self.least_unresolved_cost - 1):
            try:
                self._splices.appendleft(self.laplace.at(self.values, ends.paths[costs.argmin()]).mode)
            except EngineError:
                self.least_unresolved_cost = float(costs.min())

    def _adopt(self, path: np.ndarray) -> None:
        """Make this the best mode."""
        self.best = self.laplace.at(self.values, path)
        self._around_best = Perturbations(self.laplace.problem, self.best)
        self._own_donors, self._spliced = [], set()
        self._splices.clear()

    def _queue_splices(self, path: np.ndarray, step_logliks: np.ndarray) -> None:
        """Plan a start for each separate stretch in which this mode differs from the best, and may matter."""
        distances = self._around_best.distances(self._states(path))
        is_apart = distances > _REJOINED_SDS
        is_opening = is_apart & (self.laplace.problem.is_first | ~np.roll(is_apart, 1))
        if is_opening.sum() < 2:
            return
        # Each stretch takes the steps up to halfway to the next, for the small differences that trail it.
        openings = np.flatnonzero(is_opening)
        closings = np.maximum.accumulate(np.where(is_apart, np.arange(len(path)) + 1, 0))[openings[1:] - 1]
        cuts = np.where(
            self.laplace.problem.is_first[openings[1:]], openings[1:], (closings + openings[1:] + 1) // 2
        )
        edges = [0, *cuts.tolist(), len(path)]
        gains = np.add.reduceat(step_logliks - self._step_logliks[0], edges[:-1])
        with_all_gains = self.best.mode.copy()
        for k in np.flatnonzero(gains > -NEGLIGIBLE_MODE):
            rows = slice(edges[k], edges[k + 1])
            key = rows.start + int(distances[rows].argmax()), round(math.log(distances[rows].max()), 2)
            if gains[k] > 0:
                with_all_gains[rows] = path[rows]
            if key not in self._spliced and len(self._splices) < self._most_paths:
                self._spliced.add(key)
                self._splices.append(self.best.mode.copy())
                self._splices[-1][rows] = path[rows]
        if (gains > SAME_MODE).any():
            self._splices.appendleft(with_all_gains)

    def _filtered_states(self, count: int) -> np.ndarray:
        problem, paths = self.laplace.problem, []
        for _ in range(count if self._draws else 0):
            assert self._draws is not None
            particles, dispersion = _FILTERS[self._filters_run % len(_FILTERS)]
            particles = min(particles, self._most_paths)
            self._filters_run += 1
            paths.append(filtered_path(problem, self._draws, self.values, particles, dispersion, self.rng))
            each = 10 + 4 * problem.size + problem.kernel(next_draw).cost
            self.work += problem.steps * (particles + 16) * each
        return np.array([path for path in paths if np.isfinite(path).all()]).reshape(-1, *problem.guess.shape)

    def _draw_donors(self) -> np.ndarray:
        """Half are the best mode with the observations reweighted. The rest are other modes and filtered
        paths, and the best mode plus the difference between two of those."""
        best = self._states(self.best.mode)
        if not self._own_donors:
            ends = (
                self._descend(self.best.mode[None].copy(), None, weight) for weight in _OBSERVATION_WEIGHTS
            )
            self._own_donors = [self._states(one.paths[0]) for one in ends]
        others = [*self._donors, *map(self._states, self._paths[:_KEPT_DONORS])] or [best]
        first, second, third = np.array([others[k] for k in self.rng.integers(len(others), size=9)]).reshape(
            3, 3, *best.shape
        )
        return np.concatenate([self._own_donors, self._own_donors, first, best + second - third])

    def _origin(self) -> Perturbations:
        """Mostly the best mode. Another one has neighbours of its own, if the modes interact."""
        if len(self._paths) > 1 and self.rng.random() < 0.3:
            weights = np.exp(0.5 * (np.sum(self._step_logliks[1:], axis=1) - self.best.loglik))
            path = self._paths[1 + self.rng.choice(weights.size, p=weights / weights.sum())]
            with contextlib.suppress(EngineError):
                return Perturbations(self.laplace.problem, self.laplace.at(self.values, path))
        return self._around_best

    @np.errstate(all="ignore")  # a start that overflows leads to no mode
    def run_round(self, count: int, most_work: float) -> None:
        """Try about this many new starts, and then the splices that they suggest, up to `most_work`."""
        count = min(count, self._most_paths)
        filtered = self._filtered_states(max(count // 8, 2))
        self._donors.extend(filtered)
        around, donors, met = self._origin(), self._draw_donors(), np.array(self._met)
        starts = [
            around.as_paths(filtered),
            around.draw(max(3 * count // 8, 1), False, donors, met, self.rng),
            around.draw(count // 2, True, donors, met, self.rng),
        ]
        self.starts += sum(map(len, starts))
        self.work += _ROUND_WORK + 60 * count * self.best.mode.size
        self.descend_from(np.concatenate(starts), around.origin)
        if len(partial := self._around_best.partial_crossovers(count, np.array(self._met), self.rng)):
            self.descend_from(partial, self.best)
        while self._splices and self.work < most_work:
            splices = [self._splices.popleft() for _ in range(min(len(self._splices), 16))]
            self.descend_from(np.array(splices))
