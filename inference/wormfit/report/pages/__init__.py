"""HTML reports. `run_page.py` and `batch_page.py` each assemble a `Page`, which `page.py` defines and renders."""
