"""An unchanged model is not traced again, and no change goes unnoticed."""

import sys
import types

import numpy as np
import pytest
from support import Walk, walk_data

import ssfilter as sf
from ssfilter.compiler.tracer import trace

DRIFT, DRIFTS, SETTINGS = 0.0, np.zeros(2), {"drift": [0.0]}
OTHER = types.ModuleType("other")
OTHER.drift = 0.0
HOLDER = types.SimpleNamespace(drift=0.0)


def helper(extra=0.0):
    return DRIFT + extra


AS_UFUNC = np.frompyfunc(helper, 1, 1)


def make(read):
    class Drifting(Walk):
        drift = 0.0

        def transition(self, x, row):
            return sf.Normal(x + read(self), self.level_sd)

    return Drifting()


def test_an_unchanged_model_keeps_its_trace():
    model = make(lambda self: np.exp(helper()) + DRIFTS.sum() + self.drift)
    assert trace(model) is trace(model)
    assert trace(sf.catalog.MarkovSwitching("a")) is trace(sf.catalog.MarkovSwitching("a"))
    assert trace(sf.catalog.MarkovSwitching("a")) is not trace(sf.catalog.MarkovSwitching("b"))


def imported(self):
    import other

    return other.drift


CHANGES = {
    "attribute": (lambda self: self.drift, lambda model, patch: setattr(model, "drift", 1.0)),
    "class": (lambda self: self.drift, lambda model, patch: setattr(type(model), "drift", 1.0)),
    "global": (lambda self: helper(), lambda model, patch: patch.setitem(globals(), "DRIFT", 1.0)),
    "ufunc": (lambda self: AS_UFUNC(0.0), lambda model, patch: patch.setitem(globals(), "DRIFT", 1.0)),
    "helper": (lambda self: helper(), lambda model, patch: patch.setitem(globals(), "helper", lambda: 1.0)),
    "default": (lambda self: helper(), lambda model, patch: patch.setattr(helper, "__defaults__", (1.0,))),
    "dict": (lambda self: SETTINGS["drift"][0], lambda model, patch: patch.setitem(SETTINGS, "drift", [1.0])),
    "module": (lambda self: OTHER.drift, lambda model, patch: patch.setattr(OTHER, "drift", 1.0)),
    "import": (imported, lambda model, patch: patch.setattr(OTHER, "drift", 1.0)),
    "object": (lambda self: HOLDER.drift, lambda model, patch: patch.setattr(HOLDER, "drift", 1.0)),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_is_noticed(name, monkeypatch):
    monkeypatch.setitem(sys.modules, "other", OTHER)
    (read, change), data = CHANGES[name], walk_data()
    model = make(read)
    assert sf.loglik(model, data).loglik == pytest.approx(sf.loglik(Walk(), data).loglik)
    change(model, monkeypatch)
    assert sf.loglik(model, data).loglik == pytest.approx(sf.loglik(make(lambda self: 1.0), data).loglik)


def test_a_change_in_place_or_in_a_file_is_noticed(tmp_path):
    drifts, file, data = np.zeros(1), str(tmp_path / "drift.txt"), walk_data()
    np.savetxt(file, drifts)
    models = [make(lambda self: drifts[0]), make(lambda self: np.loadtxt(file).item())]
    before = [sf.loglik(model, data).loglik for model in models]
    drifts[0] = 1.0
    np.savetxt(file, drifts)
    assert all(sf.loglik(model, data).loglik < old - 1 for model, old in zip(models, before, strict=True))


def test_a_changed_declaration_is_noticed():
    model = sf.catalog.MarkovSwitching()
    trace(model)
    model.mean.start[1] = 7.0
    assert trace(model).parameters.values[5] == 7


def test_a_stock_model_keeps_its_trace_until_it_changes(monkeypatch):
    stock = sf.fisheries.demo_stock()
    model = sf.fisheries.StockModel(stock)
    first = trace(model)
    assert trace(model) is first
    assert trace(sf.fisheries.StockModel(stock, "none")) is not first
    model.recruit_sd = sf.Positive(0.123)
    assert 0.123 in trace(model).parameters.values
    extra = {"more": 1.0}
    monkeypatch.setattr(
        type(model), "derived", lambda self, x, row: {"own": x[0] * extra["more"] * self.data.size}
    )
    before = trace(model).base.digest
    model.data["another"] = 0.0
    assert trace(model).base.digest != before
