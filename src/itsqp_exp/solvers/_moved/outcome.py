from itsqp_exp.scoring.outcome import Outcome

__all__ = ["Outcome"]
