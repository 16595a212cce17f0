"""Makes `python -m wormfit` do the same as the `wormfit` command."""

from wormfit.cli.main import main

if __name__ == "__main__":
    main()
