"""From a topology to timed steps that hold in AC."""
