"""Questions put to the solver's own operator: where patterns begin, and which parameters fit data."""
