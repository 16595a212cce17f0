"""The reader's third stage: from the headings of a table to the standard columns."""
