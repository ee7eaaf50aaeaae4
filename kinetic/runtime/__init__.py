"""What every model shares: scenarios, the run loop, the HDF5 store, devices. It knows no model."""
