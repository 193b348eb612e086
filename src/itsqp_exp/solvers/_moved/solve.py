from itsqp_exp.scoring.solve import solve

__all__ = ["solve"]
