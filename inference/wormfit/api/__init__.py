"""The public functions: they take names, paths or objects, and hand the work to the layers below."""
