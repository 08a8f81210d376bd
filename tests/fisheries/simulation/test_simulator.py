import numpy as np
import pandas as pd
import pytest

import ssfilter as sf
from ssfilter.fisheries import StockModel, read_stock, simulate_stock, write_stock

EXACT = {"catch_sd": 0, "survey_sd": 0}


def by_age(stock, kind):
    return stock.truth.filter(like=f"{kind}[").to_numpy()


def errors(**options):
    noisy, exact = simulate_stock(years=600, **options), simulate_stock(years=600, **options | EXACT)
    return np.log(noisy.catch / exact.catch).to_numpy()


def test_every_fish_is_caught_dies_or_survives():
    stock = simulate_stock("changing-selection", **EXACT)
    n, f, caught = by_age(stock, "numbers"), by_age(stock, "f"), stock.catch.to_numpy()
    left = n - caught - caught * stock.natural_mortality.to_numpy() / f
    np.testing.assert_allclose(n[1:, 1:-1], left[:-1, :-2])
    np.testing.assert_allclose(n[1:, -1], left[:-1, -2:].sum(axis=1))
    assert f[0].argmax() > f[-1].argmax()


@pytest.mark.parametrize("recruitment", ["beverton-holt", "ricker", "constant"])
def test_a_steady_f_keeps_the_first_equilibrium_and_no_fishing_has_the_given_recruits(recruitment):
    steady, unfished = (simulate_stock(recruitment=recruitment, recruit_sd=0, f=f).truth for f in (0.3, 0))
    assert np.ptp(np.log(steady.ssb)) < 1e-6 and unfished.recruits.to_numpy() == pytest.approx(200_000)


def test_the_presets_share_one_history_and_the_last_doubles_the_noise():
    changing, noisy = (simulate_stock(name, seed=3) for name in ("changing-selection", "noisy"))
    exact = simulate_stock("noisy", seed=3, **EXACT)
    pd.testing.assert_frame_equal(changing.truth, noisy.truth)
    np.testing.assert_allclose(np.log(noisy.catch / exact.catch), 2 * np.log(changing.catch / exact.catch))
    assert np.corrcoef(np.log([simulate_stock(seed=3).truth.recruits, noisy.truth.recruits]))[0, 1] > 0.95


@pytest.mark.parametrize(
    ("noise", "links"), [("independent", (0, 0)), ("shared", (0.5, 0)), ("autocorrelated", (0, 0.5))]
)
def test_noise_has_its_sd_and_its_correlation(noise, links):
    x = errors(noise=noise)
    found = np.mean(x[:, 1:] * x[:, :-1]) / x.var(), np.mean(x[1:] * x[:-1]) / x.var()
    assert x.std() == pytest.approx(0.15, rel=0.06) and found == pytest.approx(links, abs=0.07)


def test_unreported_catch_and_drift_change_the_data_and_not_the_truth():
    plain, skewed = simulate_stock(), simulate_stock(unreported=[0, 0.4], catchability_drift=0.02)
    pd.testing.assert_frame_equal(plain.truth, skewed.truth)
    np.testing.assert_allclose((skewed.catch / plain.catch)[3], np.linspace(1, 0.6, 40))
    np.testing.assert_allclose(np.log(skewed.surveys[0].index / plain.surveys[0].index)[2].diff()[1:], 0.02)


def test_its_folder_gives_the_same_model_and_the_truth(tmp_path):
    stock = simulate_stock(
        weight=[1, 2, 3, 4], natural_mortality=0.2, maturity=1, selection=[0.3, 1, 1, 1], years=12
    )
    write_stock(stock, tmp_path)
    again = read_stock(tmp_path)
    pd.testing.assert_frame_equal(again.truth, stock.truth)
    pd.testing.assert_frame_equal(StockModel(again).data, StockModel(stock).data)
    assert again.warnings == StockModel(again).data.attrs["warnings"] == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"preset": "noisey"}, "Did you mean 'noisy'"),
        ({"drift": 1}, "no option 'drift'"),
        ({"unreported": 40}, "unreported must be a number from 0 to 0.99"),
        ({"selection": [1, 1]}, "selection must be .* or 6 such"),
        ({"noise": "red"}, "noise cannot be 'red'"),
        ({"catch_sd": "wide"}, "catch_sd must be a number"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(sf.InputError, match=message):
        simulate_stock(**options)
