"""The files of a backtest's folder."""
