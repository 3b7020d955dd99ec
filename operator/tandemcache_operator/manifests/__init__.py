"""Pure functions from a cluster to the objects that it should have."""
