"""Particle models, run as ensembles of independent trials."""
