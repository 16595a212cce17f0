"""What a model does before any fit, at the parameter values that its file lists or along a sweep of them.

Each module answers one public function in `api/models.py`. It returns its findings, and the caller issues them.
"""
