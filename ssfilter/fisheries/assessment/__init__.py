"""What an assessor runs on a fitted stock: tables, residuals, retrospectives, forecasts and the like."""
