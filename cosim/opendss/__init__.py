"""The only package that talks to OpenDSS: load a model, read it, solve it, replay a plan."""
