"""A Monte Carlo particle method for the kinetic model."""
