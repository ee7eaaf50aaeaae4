"""A synchronous predator-prey automaton on the Moore neighbourhood."""
