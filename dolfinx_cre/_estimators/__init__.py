"""The public estimators, which join the problem, the tractions and the local problems."""
