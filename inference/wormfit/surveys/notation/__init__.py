"""What one heading or cell means, whatever table it is in."""
