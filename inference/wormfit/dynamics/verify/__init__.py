"""Cross-checks. They share no start or shortcut with what they check, and no result rests on them."""
