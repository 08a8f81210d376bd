"""Ctrl-C reaches every long loop. A timer's signal stands in for it."""

import collections
import contextlib
import signal
import threading

import numpy as np
import pandas as pd
import pytest
from support import OwnNormal, Walk, walk_data

import ssfilter as sf
from ssfilter.engines.interrupts import new_signals
from ssfilter.engines.sampling import bootstrap


class Walks(sf.Model):
    sd = sf.Positive(0.5)

    def initial(self, row):
        return sf.Normal(np.zeros(40), 1.0)

    def transition(self, x, row):
        return sf.Normal(x, self.sd)

    def observation(self, x, row):
        return {"y": OwnNormal(x[0], 0.5)}


@contextlib.contextmanager
def interrupted_in(function):
    """Python handles signals once after a compiled call. Five in one frame show that they got through it."""
    seen = collections.Counter()

    def handle(number, frame):
        if frame.f_code.co_name == function:
            seen[frame, frame.f_lasti] += 1
            if seen[frame, frame.f_lasti] == 5:
                raise KeyboardInterrupt

    before = signal.signal(signal.SIGALRM, handle)
    signal.setitimer(signal.ITIMER_REAL, 0.001, 0.001)
    try:
        with pytest.raises(KeyboardInterrupt):
            yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


@pytest.mark.parametrize(
    ("engine", "model", "steps", "function"),
    [
        ("ekf", Walk(), 2_000_000, "pass_from"),
        ("ekf", Walks(), 40_000, "pass_from"),
        ("laplace", Walks(), 5000, "_descend"),
        ("grid", Walk(), 20_000, "_first_solution"),
    ],
)
def test_a_compiled_loop_hears_an_interrupt(engine, model, steps, function):
    expected = sf.loglik(model, walk_data(), engine=engine).loglik
    frame = walk_data(steps)
    with interrupted_in(function):
        sf.loglik(model, frame, engine=engine)
    assert sf.loglik(model, walk_data(), engine=engine).loglik == expected


@pytest.mark.parametrize(("replicates", "threads"), [(1000, 1), (1000, 2), (1, 2)])
def test_a_particle_filter_leaves_no_thread_running(replicates, threads):
    before, frame = set(threading.enumerate()), walk_data(100_000)
    sf.loglik(Walk(), walk_data(), engine="particle", particles=100)
    with interrupted_in("wait"):
        sf.loglik(Walk(), frame, engine="particle", particles=20_000, replicates=replicates, threads=threads)
    for thread in set(threading.enumerate()) - before:  # a pool does not wait for one that was just starting
        thread.join(2)
    assert set(threading.enumerate()) <= before


def test_the_threads_of_a_panel_stop_within_their_groups(monkeypatch):
    def signals_and_an_interrupt_soon(count):
        signal.setitimer(signal.ITIMER_REAL, 0.2)
        return new_signals(count)

    groups = {k: walk_data(50_000 if k else 5).set_index("year") for k in range(5)}
    frame, finished, pool = pd.concat(groups, names=["site"]), [], bootstrap.pool
    monkeypatch.setattr(bootstrap, "pool", lambda *args: finished.append(1) or pool(*args))
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    monkeypatch.setattr("ssfilter.engines.interrupts.new_signals", signals_and_an_interrupt_soon)
    try:
        with pytest.raises(KeyboardInterrupt):
            sf.loglik(Walk(), frame, engine="particle", particles=2000, threads=2)
    finally:
        signal.signal(signal.SIGALRM, before)
    assert len(finished) == 1
