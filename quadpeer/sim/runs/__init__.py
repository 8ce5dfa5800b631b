"""Runs of the simulator, as `quadpeer simulate` and `quadpeer.sim.simulate` make them."""
