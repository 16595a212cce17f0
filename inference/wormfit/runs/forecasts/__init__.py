"""Scoring forecasts of rows that a fit did not see: the baselines, the scores, and a backtest over many origins."""
