"""An algorithm of `auto`."""
