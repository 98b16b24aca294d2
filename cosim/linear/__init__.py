"""The linear model: the network reduced to sections, and LinDistFlow over their routes."""
