"""The reader's second stage: from lines of cells to one `Table`, with one observation in each row."""
