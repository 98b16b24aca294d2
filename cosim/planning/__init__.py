"""The loop around the two MILPs: rehearse a proposal in AC, learn from it, keep the best."""
