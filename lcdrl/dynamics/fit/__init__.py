"""Fitting a kernel's networks. `recipe.py` lists the stages in order."""
