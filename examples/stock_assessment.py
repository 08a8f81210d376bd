"""Assess a stock, check the fit, and give catch options. Takes a folder, or else uses a simulated stock."""

import sys

import ssfilter as sf

stock = sf.fisheries.read_stock(sys.argv[1]) if sys.argv[1:] else sf.fisheries.demo_stock()
model = sf.fisheries.StockModel(stock)
fit = sf.fit(model, model.data)
points = sf.fisheries.per_recruit(fit).points["fbar"].dropna()
options = sf.fisheries.forecast(fit, f=[0, *points.round(2)], multiple=1)
print(fit, sf.fisheries.retrospective(fit), points, options, sep="\n\n")
