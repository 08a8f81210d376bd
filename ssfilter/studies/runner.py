"""Runs one job on many tasks: here, on this machine's cores, or on a Dask cluster."""

import contextlib
import functools
import json
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from ssfilter import __version__, progress
from ssfilter.errors import InputError, check_count
from ssfilter.results.json_values import to_json
from ssfilter.results.timing import timed

#: A few numbers that say which piece of the work to do, such as a replicate's.
Task = tuple[int, ...]
#: A function that does one task. Its result must suit JSON, and depend on the task alone.
Job = Callable[[Task], Any]
#: Some tasks, with their results.
Batch = list[tuple[Task, Any]]

# Starting workers takes a few seconds, and a batch should outweigh the cost of sending it.
_SECONDS_TO_START, _SECONDS_OF_BATCH = 4.0, 0.5
# Workers finish at about the same time only if each has several batches.
_BATCHES_PER_WORKER = 8
# How long a cluster may be without workers, as while one restarts, unless this setting of Dask's says.
_SECONDS_WITHOUT_WORKERS, _NO_WORKERS_TIMEOUT = 20, "distributed.scheduler.no-workers-timeout"
_SECONDS_BETWEEN_LOOKS = 0.05


def _work(job: Job, tasks: Sequence[Task]) -> Batch:
    """Do the tasks in this process. Results pass through JSON, so that a saved one equals a fresh one."""
    with progress.shown_on(None), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # results say what went wrong
        return [(task, json.loads(json.dumps(to_json(job(task))))) for task in tasks]


@functools.cache
def _end_with_parent(parent: int) -> None:
    """A local worker leaves Ctrl-C to its parent, and ends if that is killed."""
    import psutil

    def watch(process: psutil.Process) -> None:
        # Not by os.getppid, which on Windows stays the same when the parent has gone.
        with contextlib.suppress(psutil.NoSuchProcess):
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.2)
        os._exit(1)

    # A launcher may stand between the two. Under another backend of joblib's, this is no child at all.
    ancestors = [process for process in psutil.Process().parents() if process.pid == parent]
    if ancestors and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        threading.Thread(target=watch, args=ancestors, daemon=True).start()


@functools.lru_cache(maxsize=2)
def _unpickled(payload: bytes) -> Job:
    """A worker keeps its job between batches, because unpickling one traces its model."""
    import cloudpickle

    return cloudpickle.loads(payload)


def _work_on_worker(payload: bytes, tasks: Sequence[Task], version: str, parent: int | None) -> Batch:
    if version != __version__:
        raise InputError(
            f"A worker has ssfilter {__version__}, and this is {version}. They must be the same."
        )
    if parent:
        _end_with_parent(parent)
    return _work(_unpickled(payload), tasks)


def _on_cores(payload: bytes, batches: list[Sequence[Task]], jobs: int) -> Iterator[Batch]:
    from concurrent.futures import BrokenExecutor

    import joblib

    calls = (joblib.delayed(_work_on_worker)(payload, batch, __version__, os.getpid()) for batch in batches)
    try:
        yield from joblib.Parallel(jobs, return_as="generator_unordered", batch_size=1)(calls)
    except BrokenExecutor:
        raise InputError("A worker was killed, perhaps for want of memory. Try fewer jobs.") from None


def _results(client: Any, futures: list[Any], address: str) -> Iterator[Batch]:
    """The results as they come. A scheduler with no workers keeps its tasks for ever, and says nothing."""
    import dask
    import distributed

    patience = dask.utils.parse_timedelta(
        dask.config.get(_NO_WORKERS_TIMEOUT, None) or _SECONDS_WITHOUT_WORKERS
    )
    # A cluster that has asked a job queue or a cloud for its first workers may wait long for them.
    manager = client.get_metadata(["cluster-manager-info", "type"], default="LocalCluster")
    is_queued, last_seen = not manager.endswith("LocalCluster"), time.monotonic()
    pending = distributed.as_completed(futures, loop=client.loop)
    while not pending.is_empty():
        if pending.has_ready():
            yield next(pending).result()
            is_queued, last_seen = False, time.monotonic()
            continue
        time.sleep(_SECONDS_BETWEEN_LOOKS)
        if time.monotonic() < last_seen + 1:
            continue
        if client.nthreads():
            is_queued, last_seen = False, time.monotonic()
        elif not is_queued and time.monotonic() > last_seen + patience:
            raise InputError(
                f"The cluster at {address} has had no workers for {patience:g} s. Start some, and run this "
                "again. To wait longer, set DASK_DISTRIBUTED__SCHEDULER__NO_WORKERS_TIMEOUT, as to 30min."
            )


def _on_cluster(payload: bytes, batches: list[Sequence[Task]], address: str) -> Iterator[Batch]:
    try:
        import distributed
    except ImportError:
        raise InputError(
            "A scheduler needs Dask: install ssfilter with its extra, as ssfilter[dask]."
        ) from None
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}: {str(error).rstrip('.')}.") from None
    with client:
        work = functools.partial(_work_on_worker, payload, version=__version__, parent=None)
        try:
            yield from _results(client, client.map(work, batches, key="ssfilter", pure=False), address)
        except ImportError as error:
            raise InputError(f"The cluster's workers lack a module: {error}.") from None
        except (distributed.KilledWorker, distributed.CancelledError, OSError) as error:
            raise InputError(f"The cluster stopped before the work was done: {error}") from None


@dataclass(frozen=True)
class Runner:
    """Does work in `jobs` local processes, by default one for each core; or by a Dask `scheduler`."""

    jobs: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.jobs is not None:
            check_count("jobs", self.jobs, 1, 10_000)
        if self.jobs and self.scheduler:
            raise InputError("Give jobs or a scheduler, not both: a cluster has its own workers.")

    def _batches(self, job: Job, tasks: Sequence[Task]) -> Generator[Batch, None, None]:
        import cloudpickle
        import joblib

        # The first goes alone, so that a model is compiled once and a mistake shows at once.
        with timed() as seconds:
            first = _work(job, tasks[:1])
        yield first
        rest, jobs = tasks[1:], self.jobs or joblib.cpu_count()
        seconds_each = max(seconds["run"], 1e-4)
        is_brief = self.jobs is None and seconds_each * len(rest) < _SECONDS_TO_START
        if not rest or (self.scheduler is None and (jobs == 1 or is_brief)):
            yield from (_work(job, [task]) for task in rest)
            return
        try:
            payload = cloudpickle.dumps(job)
        except Exception as error:
            raise InputError(f"The work cannot be sent to other processes ({error}). Give jobs=1.") from None
        size = max(min(int(_SECONDS_OF_BATCH / seconds_each), len(rest) // (_BATCHES_PER_WORKER * jobs)), 1)
        batches = [rest[start : start + size] for start in range(0, len(rest), size)]
        if self.scheduler:
            yield from _on_cluster(payload, batches, self.scheduler)
        else:
            yield from _on_cores(payload, batches, min(jobs, max(len(batches), 2)))

    def run(
        self, title: str, job: Job, tasks: Sequence[Task], on_batch: Callable[[Batch], None] | None = None
    ) -> dict[Task, Any]:
        """The result of each task, in their order. `on_batch` is given each batch as it arrives."""
        found: dict[Task, Any] = {}
        with (
            progress.task(title, len(tasks)) as advance,
            contextlib.closing(self._batches(job, tasks)) as batches,
        ):
            for batch in batches:
                found.update(batch)
                if on_batch:
                    on_batch(batch)
                advance(len(found))
        return {task: found[task] for task in tasks}
