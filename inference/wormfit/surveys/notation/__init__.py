"""What one heading or cell means, whatever table it is in. Every stage of the reader uses these modules."""
