"""Reports: figures, tables and HTML pages, drawn only from what a run or a batch stores."""
