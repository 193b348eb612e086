"""The searches of `auto` for constraints that can only be sampled."""
