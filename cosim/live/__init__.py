"""`cosim live`: a simulation on a page of this machine."""
