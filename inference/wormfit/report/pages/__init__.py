"""HTML pages, and their words."""
