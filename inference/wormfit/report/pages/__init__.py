"""HTML reports. `run_page.py` and `batch_page.py` assemble a `Page` from the blocks that the other files write."""
