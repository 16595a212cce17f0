"""The exit statuses of the `wormfit` command."""

SUCCESS = 0
BAD_INPUT = 2
UNTRUSTED = 3  # there is no result, or it must not be used
INTERRUPTED = 130
