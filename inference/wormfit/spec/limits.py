"""How large an input may be. Each limit is well above real use, and docs/limits.md lists them."""

TOML_BYTES = 1_000_000
SURVEY_BYTES = 50_000_000
UNPACKED_BYTES = 300_000_000
ROWS = 200_000
COLUMNS = 1_000
SITES = 50_000
SITES_IN_ONE_FIT = 2_000
ROWS_IN_ONE_FIT = 5_000
COMPARTMENTS = 6_000  # in all levels
FLOWS = 250_000  # likewise
PARAMETERS = 300_000  # likewise
STAGES = 1_000
ROUNDS = 5_000  # of one site, within the time that is solved for
ABOVE = 10_000  # the count that a measure's hosts are above
INPUT_VALUES = 20_000
EXTENDS = 20
EXPRESSION_LENGTH = 10_000
EXPRESSION_DEPTH = 100
EXPRESSION_TERMS = 20_000  # once derived names are written out
SAMPLES = 10_000_000
TIMES = 1_000_000
SHORTEST_TIME, LONGEST_TIME = 1e-9, 1e12  # of any time or interval, in the model's unit
YEARS = 1_000_000  # that are solved for
PERIODS = 20_000  # of a season, likewise
CHANGES = 400_000  # of an input's value, likewise
SEED = 2**32 - 1
