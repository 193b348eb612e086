from itsqp_exp.engine.settings import Settings

__all__ = ["Settings"]
