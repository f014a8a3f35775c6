"""A package with a config module, which loads its algorithm by name."""
