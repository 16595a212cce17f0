"""One site's posterior, and what every question needs to know of it: its date, its rounds and its size."""
