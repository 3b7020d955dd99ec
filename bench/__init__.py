"""Measures Tandemcache beside its peers. Run it with `make bench`."""
