# A non-constant objective, constraints, and an inequality or a bound; at most 100 variables and 100 constraints.
rule: inequalities
