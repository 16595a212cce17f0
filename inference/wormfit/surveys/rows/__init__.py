"""The reader's last stage: from values to rows, and the rules that hold between them. Start at `building.py`."""
