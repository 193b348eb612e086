"""The first-order search of `auto` for large problems and for limits, in a diagonal metric. Its memory is linear."""
