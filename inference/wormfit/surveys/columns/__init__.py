"""The third stage: from the headings of a table to our columns."""
