"""How large an input may be. Each limit is well above real use, and docs/limits.md lists them."""

TOML_BYTES = 1_000_000
XML_BYTES = 20_000_000
XML_DEPTH = 200
SURVEY_BYTES = 50_000_000
UNPACKED_BYTES = 300_000_000
ROWS = 200_000
COLUMNS = 1_000
SITES = 50_000
SITES_IN_ONE_FIT = 2_000
ROWS_IN_ONE_FIT = 5_000
BACKTEST_ORIGINS = 1_000
COMPARTMENTS = 6_000  # in all levels
FLOWS = 250_000  # in all levels
PARAMETERS = 300_000  # entries in all levels
STAGES = 1_000
ROUNDS = 5_000  # of one site, within the time that is solved for
ABOVE = 10_000  # the greatest count in a measure's `above`
INPUT_VALUES = 20_000
COEFFICIENTS = 50  # of one formula
FORMULA_LENGTH = 2_000
WALK_PERIODS = 1_000  # of one random walk, from t = 0 to the last observation
WALK_STEPS = 2_000  # of one term, over all the sites that have their own walk
COVARIATE_CHANGES = 5_000  # of the covariates of one parameter of the life cycle
EXTENDS = 20  # files in one chain of `extends`
EXPRESSION_LENGTH = 10_000
EXPRESSION_DEPTH = 100
EXPRESSION_TERMS = 20_000  # once derived names are written out
SAMPLES = 10_000_000
TIMES = 1_000_000
SHORTEST_TIME, LONGEST_TIME = 1e-9, 1e12  # of any time or interval, in the model's unit
YEARS = 1_000_000  # in one solve
PERIODS = 20_000  # seasons in one solve
CHANGES = 400_000  # changes of an input's value in one solve
SEED = 2**32 - 1
