"""The folder of a batch. `batch_writer.py` lists its files."""
