"""The sweeper of itsqp_exp. Hydra finds plugins only in this namespace, and imports them in every application."""
