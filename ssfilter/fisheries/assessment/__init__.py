"""What follows a stock's fit: tables, diagnostics, reference points and forecasts."""
