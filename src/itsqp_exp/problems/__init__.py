"""What a problem is, where problems come from, and the oracles that sample their gradients."""
