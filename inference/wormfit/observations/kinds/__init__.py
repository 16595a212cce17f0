"""The kinds of survey row. Each file defines one subclass of `Kind`, and an instance of it named `KIND`."""
