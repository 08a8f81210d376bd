"""What follows a fit of any model: residuals, profiles, tests, cross-validation and forecasts."""
