"""Constraints that hold in the mean over minibatches: steps on the Lagrangian, with PI control of the multipliers."""
