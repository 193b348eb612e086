# `cutest_inequalities` and `cutest_bounds` together. Its halves are the unions of theirs.
rule: [inequalities, bounds]
