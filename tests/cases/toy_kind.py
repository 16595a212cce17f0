"""A kind of row in one file: a trap's catch, which is Poisson."""

from scipy import stats

from wormfit.observations.kind import Column, Kind


class Caught(Kind):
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
