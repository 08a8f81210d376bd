"""What goes on from a fit, whatever its engine: profiles, tests, residuals, forecasts, cross-validation."""
