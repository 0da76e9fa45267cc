"""The least action: the most likely way to a set as the noise falls. It needs no mesh and no sample."""
