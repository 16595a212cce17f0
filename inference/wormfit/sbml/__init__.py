"""Models from and to SBML, through libSBML."""
