"""Lions that hunt zebras in formation, after "Modeling the Dynamics of Cooperative Predators"."""
