"""Default values of the public functions' keywords, which `wormfit COMMAND --help` also shows.

They are kept apart from the functions so that the command line can read them without importing NumPy.
"""

POOLING = "none"
BATCH_METHOD = "auto"
LEAVE_OUT = "row"
CALIBRATION_REPLICATES = 200
CYCLE = "1 year"
SWEEP_POINTS = 41
SENSITIVITY_OUTPUT = "R0"
STOCHASTIC_RUNS = 200
CONTROL_KNOTS = 120
CONTROL_ITERATIONS = 2000
CONTROL_SUBSETS = True
MAP = "prevalence"  # what the plot of `map` shows
