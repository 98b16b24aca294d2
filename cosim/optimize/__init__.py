"""The only package that talks to Pyomo: stage 1, stage 2 and the solver."""
