"""Watches a run and judges it. The only user of the true gradient; nothing flows from here to a method."""
