"""Growth rates when rare, against the stationary laws on the faces."""
