"""Is the mortality of young fish density-dependent? Give a stock's folder, or it takes the demo stock."""

import sys

import ssfilter as sf

stock = sf.fisheries.read_stock(sys.argv[1]) if sys.argv[1:] else sf.fisheries.demo_stock()
fits = {}
for form in ("beverton-holt", "ricker", "gompertz"):
    model = sf.fisheries.JuvenileMortality(stock, form=form)
    fits[form] = sf.fit(model, model.data)

best = fits[sf.aic_table(fits).index[0]]
test = sf.likelihood_ratio(best, {"density": 0})
ranking = sf.aic_table(fits | {"no dependence": test.null})[["loglik", "aic", "weight"]]
print(best, ranking.round(3), test, sf.profile(best, "density"), sep="\n\n")

# The best of several forms was tested, so each gets its share of the 5%.
verdict = "show" if test.p_value < 0.05 / len(fits) else "do not show"
print(f"\nThe surveys {verdict} density dependence.")
