"""The `phm` backend."""
