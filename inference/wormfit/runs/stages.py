"""The stages that the progress line of a run or a batch goes through, weighted by the time that each usually takes.

The function that starts a stage has a `progress.stage` decorator with its name. A stage that is not needed is passed
over. This module imports nothing slow, so that the line can appear before the sampler is loaded.
"""

from wormfit.bayes.model.problem import Problem
from wormfit.progress import Stage
from wormfit.spec.study import Study


def of_run(problem: Problem) -> list[Stage]:
    """Return the stages of a run. Sampling takes longer if each gradient follows the model through time."""
    sampling = 25 if problem.regime.is_constant else 50
    return [
        Stage("Compiling", 25),
        Stage("Searching", sampling / 3, main_bars=("Sampling",), main_share=0.6),
        Stage("Sampling", sampling, main_bars=("Sampling",)),
        Stage("Checking the draws", 5),
        Stage("Analysing", 30 if problem.study.scenarios else 15),
        Stage("Drawing the report", 4),
    ]


def of_batch(study: Study) -> list[Stage]:
    """Return the stages of a batch. Looking ahead takes long only for sites with rounds of treatment."""
    return [
        Stage("Preparing", 1),
        Stage("Fitting sites", 50, main_bars=("Fitting sites",), main_share=1),
        Stage("Fitting the formula", 25 if study.reaches_new_sites else 0, main_bars=("Sampling",)),
        Stage("Looking ahead", 15 if study.history else 3, main_bars=("Sites",)),
        Stage("Mapping", 10 if study.areas else 0, main_bars=("Sites",)),
        Stage("Comparing scenarios", 15 * len(study.scenarios), main_bars=("Sites",)),
    ]
