"""Assess a simulated stock, and set the estimates of spawning biomass beside the truth."""

import ssfilter as sf

stock = sf.fisheries.demo_stock()
model = sf.fisheries.StockModel(stock)
fit = sf.fit(model, model.data)
print(fit.summary())
print(fit.derived["ssb"].assign(truth=stock.truth["ssb"]).tail(10).round())
