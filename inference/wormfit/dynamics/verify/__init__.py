"""Independent checks of results. They share no start or shortcut with what they check, and change no result."""
