"""Two independent searches for modes, which go on until they agree.

No search can prove that it has missed nothing. But what two of them both miss is usually less than what
either misses alone, and that is measured by comparing each with the two together.
"""

import contextlib
import hashlib
import math
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from ssfilter.compiler.linearity import has_light_tails, is_linear_gaussian
from ssfilter.engines.gaussian.laplace import Laplace
from ssfilter.engines.gaussian.path_search import GaussianPath
from ssfilter.engines.modes.mode_set import ModeSet
from ssfilter.engines.modes.perturbations import STRETCH
from ssfilter.engines.modes.ridges import Ridge, most_curved
from ssfilter.engines.modes.search import ModeSearch
from ssfilter.engines.options import EngineOptions, Stream
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import Evaluation, ModeSummary
from ssfilter.errors import EngineError
from ssfilter.results.coded_warnings import Code, CodedWarning
from ssfilter.tolerances import (
    AGREEING_SEARCHES,
    DISAGREEING_SEARCHES,
    FAR_MODE_DISTANCE,
    NOTABLE_MODE,
    RIDGE_DEPTH,
    UNRESOLVED_DENSITY,
)

# Each search wants this many starts, and more for each element of the state at each row of a stretch.
_LEAST_STARTS, _STARTS_PER_VALUE = 24, 6
# Where there may be several modes, a search that cannot afford this many starts for each element is in doubt.
_LEAST_STARTS_PER_ELEMENT = 4
# The starts in a round: in the first, and at most.
_FIRST_ROUND, _LARGEST_ROUND = 16, 96
# The work of each search, at full effort: while nothing hints at a second mode, while only one carries
# weight, and in any case.
_PLAIN_WORK, _USUAL_WORK, _MOST_WORK = 1.2e8, 5e8, 3e9
# The most that it spends to reach its least number of starts: by default, and if the user gives a precision.
_LARGE_STATE_WORK, _WORK_WITH_PRECISION = 1e10, 4e11
# After two searches have agreed, a single one of this share of their size checks the modes at other values.
_RECHECK_SHARE = 0.4
# Where no second mode or ridge was met, that is needed only once a parameter has changed by this share.
_FAR_CHANGE = 0.5
# Otherwise it is needed after any change but the slightest.
_SLIGHT_CHANGE = 0.02
_REMEMBERED = 6
# Searches that disagree grow, up to this many times their usual starts.
_MOST_GROWTH = 4
# Searches that disagree get up to this many more, which know their modes. One that adds nothing settles it.
_MOST_FURTHER_SEARCHES = 2


@dataclass(frozen=True)
class FoundModes:
    modes: ModeSet
    summary: ModeSummary
    work: float
    ridge: Ridge | None = None


def _summary(modes: ModeSet, found: int, starts: int, doubts: tuple[CodedWarning, ...]) -> ModeSummary:
    notable = int((modes.logliks > modes.logliks[0] - NOTABLE_MODE).sum())
    return ModeSummary(starts, max(found, notable), notable, modes.total, doubts)


def _doubts(missed: float, searches: list[ModeSearch]) -> tuple[CodedWarning, ...]:
    unresolved = min(x.least_cost for x in searches) - min(x.least_unresolved_cost for x in searches)
    texts = []
    if missed > DISAGREEING_SEARCHES:
        texts.append(
            f"two searches for the states' modes did not agree: one missed {missed:.1f} of the log-likelihood"
        )
    if unresolved > UNRESOLVED_DENSITY:
        texts.append(
            f"a search for the states' modes met a log density {unresolved:.3g} above every mode's, but no "
            "smooth mode there"
        )
    return tuple(CodedWarning(Code.SEVERAL_MODES, text) for text in texts)


class ModeFinder:
    """Finds one problem's modes at any parameter values, and remembers those of its last few searches."""

    def __init__(self, problem: Problem, options: EngineOptions) -> None:
        self.laplace = Laplace(problem, EngineOptions())
        self._options, self._effort = options, options.search_effort / options.parts
        longest = max(group.stop - group.start for group in problem.groups)
        self._usual_starts = _LEAST_STARTS + _STARTS_PER_VALUE * problem.size * min(longest, STRETCH)
        self._least_starts = _LEAST_STARTS_PER_ELEMENT * problem.size
        is_asked = options.precision and not options.is_budgeted
        self._large_state_work = _WORK_WITH_PRECISION if is_asked else _LARGE_STATE_WORK
        self._history: deque[tuple[np.ndarray, FoundModes]] = deque(maxlen=_REMEMBERED)
        self._searches = 0

    @classmethod
    def shared(cls, problem: Problem, options: EngineOptions) -> "ModeFinder":
        """The one that the engines of a comparison share for these data, or else a new one."""
        if options.mode_finders is None:
            return cls(problem, options)
        key = problem.taken.start if problem.taken else 0, hashlib.sha256(problem.rows.tobytes()).digest()
        if key not in options.mode_finders:
            options.mode_finders[key] = cls(problem, options)
        return options.mode_finders[key]

    def _new_search(self, values: np.ndarray, first: GaussianPath, known: list[ModeSet]) -> ModeSearch:
        """One that has descended from all the known modes, which may be those at other values."""
        self._searches += 1
        entropy = [int(Stream.MODE_SEARCH), self._options.seed or 0]
        seed = np.random.SeedSequence(entropy, spawn_key=(*self._options.key, self._searches))
        search = ModeSearch(self.laplace, values, first, np.random.default_rng(seed), self._searches - 1)
        for modes in known:
            search.descend_from(modes.paths.copy())
        return search

    def _nearest(self, values: np.ndarray) -> tuple[float, FoundModes] | None:
        """The earlier search at the most similar values, with the largest relative change from those."""
        changes = [
            (
                float((abs(values - old) / np.maximum(abs(values), abs(old)).clip(1e-300)).max(initial=0.0)),
                found,
            )
            for old, found in reversed(self._history)
        ]
        return min(changes, key=lambda pair: pair[0], default=None)

    def _first_mode(
        self, values: np.ndarray, near: Evaluation | None, last: FoundModes | None
    ) -> GaussianPath:
        """From the earlier evaluation's mode, or else from an earlier search's best, or else afresh."""
        for path in (near.mode if near else None, last.modes.paths[0] if last else None):
            if path is not None:
                with contextlib.suppress(EngineError):
                    return self.laplace.at(values, path)
        return self.laplace.approximate(values)

    def _run(self, search: ModeSearch, starts: float, most_work: float) -> None:
        """Go on until it has tried this many starts, and a fair number since the best mode last improved."""
        most_work *= self._effort
        while search.starts < starts and (search.work < most_work or not search.starts):
            before = search.best.loglik
            affordable = int((most_work / search.work - 1) * search.starts)
            wanted = min(search.starts, affordable, math.ceil(starts) - search.starts)
            count = min(max(wanted, _FIRST_ROUND), _LARGEST_ROUND)
            search.run_round(count, max(most_work, _MOST_WORK * self._effort))
            if search.best.loglik > before + AGREEING_SEARCHES:
                starts = max(starts, search.starts + self._usual_starts // 2)

    def _run_as_usual(self, searches: list[ModeSearch], share: float) -> None:
        """With more work if there are heavy tails, or once any of them has met a second mode."""
        for search in searches:
            self._run(search, share * self._usual_starts, share * _PLAIN_WORK)
        if any(search.found > 1 for search in searches) or not has_light_tails(self.laplace.problem.trace):
            for search in searches:
                self._run(search, share * self._usual_starts, share * _USUAL_WORK)
                self._run(search, share * self._least_starts, share * self._large_state_work)

    def _search_twice(self, values: np.ndarray, first: GaussianPath, known: list[ModeSet]) -> FoundModes:
        """Neither search is given the `known` modes. They only join the result."""
        try:
            fresh = self.laplace.approximate(values)
        except EngineError:
            fresh = first
        searches = [self._new_search(values, start, []) for start in (first, fresh)]
        self._run_as_usual(searches, 1.0)
        starts, work = self._usual_starts, 0.0
        # The known modes join the result, so the work that went into them need not be done again in full.
        longest = _MOST_WORK / 2 if known else _MOST_WORK
        while True:
            each = [search.modes() for search in searches]
            merged = self._new_search(values, first, [*each, *known])
            modes, work = merged.modes(), work + merged.work
            missed = modes.total - min(one.total for one in each)
            # Chains find their own way to near modes, so only far ones call for the longest searches.
            has_far_modes = any(link.length > FAR_MODE_DISTANCE for link in modes.links)
            is_agreed = missed < AGREEING_SEARCHES
            most_work = longest if has_far_modes or not is_agreed else _USUAL_WORK
            if not is_agreed and all(search.starts >= starts for search in searches):
                starts = min(2 * starts, _MOST_GROWTH * self._usual_starts)
            short = [x for x in searches if x.starts < starts and x.work < most_work * self._effort]
            if not short or (is_agreed and len(modes.paths) == 1):
                break
            for search in short:
                self._run(search, starts, most_work)
        work += sum(search.work for search in searches) - merged.work
        searches.append(merged)
        for _ in range(_MOST_FURTHER_SEARCHES if missed > DISAGREEING_SEARCHES else 0):
            searches.append(third := self._new_search(values, modes.best, [modes]))
            self._run(third, self._usual_starts, longest / 2)
            before, modes = modes.total, third.modes()
            if modes.total < before + 2 * AGREEING_SEARCHES:
                missed = 0.0
                break
        found, starts = max(x.found for x in searches), sum(x.starts for x in searches)
        work += sum(search.work for search in searches[2:])
        ridge = most_curved(x.ridge for x in searches if x.least_cost < merged.least_cost + RIDGE_DEPTH)
        doubts = _doubts(missed, searches)
        if found > 1 and (fewest := min(x.starts for x in searches[:2])) < self._least_starts:
            text = (
                f"the states have several modes, and a search could afford only {fewest} starts (it works "
                "longer if you give precision)"
            )
            doubts = (*doubts, CodedWarning(Code.SEVERAL_MODES, text))
        return FoundModes(modes, _summary(modes, found, starts, doubts), work, ridge)

    def _search_again(self, values: np.ndarray, first: GaussianPath, last: FoundModes) -> FoundModes:
        """One search that knows the earlier modes. Only if it finds others are two new ones needed."""
        latest, earlier = self._history[-1][1], last.summary
        search = self._new_search(
            values, first, [x.modes for x in ([last] if last is latest else [last, latest])]
        )
        if last.ridge:
            search.descend_from(last.ridge.ends[:1].copy())
        before = search.modes().total
        self._run_as_usual([search], _RECHECK_SHARE)
        modes = search.modes()
        if modes.total > before + DISAGREEING_SEARCHES and not earlier.doubts:
            again = self._search_twice(values, search.best, [modes])
            return replace(again, work=again.work + search.work)
        doubts = earlier.doubts or _doubts(0.0, [search])
        summary = _summary(modes, max(search.found, earlier.found), earlier.starts + search.starts, doubts)
        return FoundModes(modes, summary, search.work, search.ridge)

    def follow(self, values: np.ndarray, near: Evaluation | None) -> FoundModes:
        """The modes of an earlier search, moved to these values. Without one, it searches."""
        nearest = self._nearest(values)
        if nearest is None:
            return self.search(values, near)
        last, earlier = nearest[1], nearest[1].summary
        first = self._first_mode(values, near, last)
        modes, work = ModeSet.single(first), first.iterations * self.laplace.iteration_work
        if earlier.found > 1:
            search = self._new_search(values, first, [last.modes])
            modes, work = search.modes(), work + search.work
        return FoundModes(
            modes, _summary(modes, earlier.found, earlier.starts, earlier.doubts), work, last.ridge
        )

    def search(self, values: np.ndarray, near: Evaluation | None) -> FoundModes:
        """The modes at these values. Raises `EngineError` if it cannot find a first one."""
        change, last = self._nearest(values) or (0.0, None)
        is_plain = last and last.summary.found == 1 and not last.ridge
        if last and change <= (_FAR_CHANGE if is_plain else _SLIGHT_CHANGE):
            return self.follow(values, near)
        first = self._first_mode(values, near, last)
        if is_linear_gaussian(self.laplace.problem.trace):
            modes = ModeSet.single(first)
            return FoundModes(
                modes, _summary(modes, 1, 1, ()), first.iterations * self.laplace.iteration_work
            )
        found = self._search_again(values, first, last) if last else self._search_twice(values, first, [])
        self._history.append((values.copy(), found))
        return found
