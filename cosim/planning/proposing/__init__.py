"""The proposers: each suggests topologies in which the plan could end."""
