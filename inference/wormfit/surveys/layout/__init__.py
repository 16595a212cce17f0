"""The second stage: from lines of cells to one table, with one observation in each row."""
