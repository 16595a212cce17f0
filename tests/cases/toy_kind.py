"""A kind of row that is defined in one file, outside the package: a trap's catch, with a Poisson likelihood."""

from scipy import stats

from wormfit.observations.kind import Column, Kind


class Caught(Kind):
    """The number of animals caught in a trap. `Kind` describes each method."""

    name, required, form = "caught", ("caught",), "amount"
    columns = (Column("caught", "whole"),)
    needs_time = False
    noun, quantity = "catches", "Caught"

    def add_to_pymc(self, pm, name, sample, location):
        pm.Poisson(name, location, observed=sample.observed, shape=(len(sample.rows),))

    def distribution(self, sample, location):
        return stats.poisson(location)

    def likelihood_in_words(self, sample):
        return "a Poisson likelihood for catches"


KIND = Caught()
