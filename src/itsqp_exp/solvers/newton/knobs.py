from itsqp_exp.native.record import Record

KNOBS = dict(
    radius=0.3, contrast=10.0, signif=4.0, dev=3.5, lenient=1.0, growth=0.25, per=2.0, share=1.0, late=0.75, rel=1.0,
    grow=2.5, cap=16.0, accurate=0.1, harm=4.0, secant=4.0, disc=4.0, resurvey=4.0, last=0.1, reach=0.3, most=1.0,
    floor=2.0, kappa=2.0, forget=0.3, own0=0.5, own1=0.0, width=1.0, free=0.0, stall=1e-7, big=1e6, margin=1e-9,
    allow=1.0, soft=1.0, across=0.0, spend=0.25, cond=1e-10, even=3.0, odd=0.2, longer=0.2, wild=100.0, cut=1e-3, regrow=1.3, trust=2.0, lin=1.0, infn=1.0, bend=0.5, a=0.0, b=0.0, c=0.0,
)


class Knobs(Record):
    def __init__(self) -> None:
        vars(self).update(KNOBS)
