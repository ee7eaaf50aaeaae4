"""Parameter sweeps of any model. A sweep is itself a scenario, so the one run loop and store serve it."""
