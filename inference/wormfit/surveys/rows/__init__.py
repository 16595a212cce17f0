"""The last stage: from values to rows, and the rules that hold between them."""
