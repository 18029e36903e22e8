"""Forerun's own Zarr stores: write, check, open."""
