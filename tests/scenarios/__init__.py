"""Short named runs of the simulator, each about one race."""
