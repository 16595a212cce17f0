"""The compiled functions of one model structure (`engine.py`), and how they are kept cacheable (`program.py`)."""
