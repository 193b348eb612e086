from itsqp_exp.native.record import Record
KNOBS = dict(wall=30.0, cap=0.5, slack=0.01, restart=0.8, spread=0.03, slope=0.1, dead=1.0, every=2.0, horizon=50.0, bounce=10.0, curv=1.0, first=1.0, init=0.5, arrive=1.0, a=0.0, b=1.0, c=1.0, d=1.0, debug=0.0)
class Knobs(Record):
    def __init__(self) -> None:
        vars(self).update(KNOBS)
