"""What users write: the scenario, the steps of a plan, and the bundled examples."""
