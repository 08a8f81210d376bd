"""What an assessor runs on a fitted stock: tables, residuals, retrospectives and the like."""
