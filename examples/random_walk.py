"""Why a state-space model? Three estimates of a random walk seen with noise, each against the truth."""

import numpy as np

import ssfilter as sf

MODEL = sf.catalog.LocalLevel("y")


def as_observed(frame):
    return frame["y"].to_numpy()


def in_pairs(frame):
    """Neighbouring steps share one value, which halves the unknowns."""
    return frame["y"].groupby(np.arange(len(frame)) // 2).transform("mean").to_numpy()


def state_space(frame):
    return sf.fit(MODEL, frame).states["level"]["estimate"].to_numpy()


def walk(seed, observation_sd):
    parameters = {"level_sd": 1.0, "observation_sd": observation_sd}
    return sf.simulate(MODEL, 50, parameters=parameters, first_state=0.0, seed=seed), {"error": 0.0}


def scored(estimator):
    def method(drawn):
        return {"error": np.sqrt(np.mean((estimator(drawn.data) - drawn.states["level"]) ** 2))}

    return method


if __name__ == "__main__":
    print(sf.fit(MODEL, walk(0, 2.0)[0].data))
    methods = {estimator.__name__: scored(estimator) for estimator in (as_observed, in_pairs, state_space)}
    study = sf.study(walk, {"observation_sd": [0.5, 1.0, 2.0]}, methods=methods, replicates=100)
    print("\nRoot mean square error over the 50 steps")
    print(study.cells.set_index(["observation_sd", "method"])[["mean", "mean_se", "failed"]].round(3))
