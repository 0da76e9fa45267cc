"""Mesh files to a region with named boundaries."""
