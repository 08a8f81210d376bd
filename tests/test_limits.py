"""Past a limit comes a refusal that names it, before the memory is asked for."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from support import Walk, walk_data

import ssfilter as sf


class Wide(sf.Model):
    def __init__(self, states, parameters=1):
        self.states, self.sd = states, sf.Positive(np.ones(parameters))

    def initial(self, row):
        return sf.Normal(np.broadcast_to(0.0, self.states), 1.0)

    def transition(self, x, row):
        return sf.Normal(x, self.sd.mean())

    def observation(self, x, row):
        return {"y": sf.Normal(x[0], 1.0)}


def zeros(rows):
    return pd.DataFrame({"y": np.zeros(rows)})


def spaced(rows):
    return zeros(rows).assign(time=np.append(1, 10 * np.arange(1, rows)))


def by(engine, **settings):
    return lambda frame: sf.loglik(Walk(), frame, engine=engine, **settings)


CASES = {
    "5,000,001 rows, and the limit is 5,000,000": (lambda x: sf.fit(Walk(), x), lambda: zeros(5_000_001)),
    "10,000,000,000 rows": (lambda _: sf.simulate(Walk(), 10**10), walk_data),
    "With the steps that they skip": (by("ekf"), lambda: spaced(510_000)),
    "501 elements, and the limit is 500": (lambda x: sf.fit(Wide(501), x), walk_data),
    "an array has 1,000,000,000 elements": (lambda x: sf.fit(Wide(10**9), x), walk_data),
    "too many with 100 states: the limit is then 10,000": (
        lambda x: sf.fit(Wide(100), x),
        lambda: zeros(10_001),
    ),
    "1000 parameters to fit": (lambda x: sf.fit(Wide(1, 1000), x), lambda: zeros(100_001)),
    "The grid takes up to 200,000 rows": (by("grid"), lambda: zeros(200_001)),
    "1,000,000,000 particles need more than 2 GB": (by("particle", particles=10**9), walk_data),
    "100,000,000 particles need more .* more replicates.$": (by("guided", particles=10**8), walk_data),
    "10,000,000 particles need more": (by("annealed", particles=10**7), walk_data),
    "the limit is 100,000": (by("particle", replicates=10**9), walk_data),
    "the limit is 1,024": (by("particle", threads=10**6), walk_data),
}


@pytest.mark.parametrize("message", CASES)
def test_what_is_too_large_is_refused_in_little_memory(message):
    work, data = CASES[message]
    frame = data()
    with pytest.raises(sf.InputError, match=message):
        work(frame)  # whatever this loads or compiles is not counted
    tracemalloc.start()
    try:
        with pytest.raises(sf.InputError):
            work(frame)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_a_file_with_too_many_lines_or_bytes_is_refused(tmp_path):
    (file := tmp_path / "long.csv").write_text("y\n" + "1\n" * 5_000_001)
    with pytest.raises(sf.InputError, match=r"long\.csv has 5,000,001 rows"):
        sf.read_table(file)
    with file.open("wb") as opened:
        opened.truncate(2**28 + 1)
    with pytest.raises(sf.InputError, match="larger than the limit of 256 MB"):
        sf.read_table(file)
