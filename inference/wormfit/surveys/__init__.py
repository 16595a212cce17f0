"""Users' tables, as checked rows."""
