"""The subcommands of `wormfit`, each with its options and the printing of its result.

`cli/declaration.py` explains how a command is declared. A new one is also added to `COMMANDS`.
"""

from wormfit.cli.commands import exchange, files, interventions, models, programme, sensitivity, studies, trust

_IN_ORDER_OF_HELP = (
    studies.run,
    studies.fit,
    files.new,
    files.check,
    studies.batch,
    files.report,
    files.predict,
    trust.compare,
    trust.calibrate,
    trust.backtest,
    models.r0,
    models.simulate,
    models.equilibrium,
    sensitivity.elasticities,
    sensitivity.prcc,
    sensitivity.sobol,
    interventions.scenarios,
    interventions.threshold,
    interventions.rounds,
    programme.map_areas,
    programme.allocate,
    programme.next_survey,
    interventions.optimize,
    interventions.extinction,
    exchange.import_sbml,
    exchange.export_sbml,
    models.reproduce,
    files.list_bundled,
)
COMMANDS = {command.name: command for command in _IN_ORDER_OF_HELP}
