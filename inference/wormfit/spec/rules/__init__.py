"""What makes a model file valid: from its content to a `Model`, or to an error that names the place."""
