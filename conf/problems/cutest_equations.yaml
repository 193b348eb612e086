# Equality constraints, a constant objective and no bounds. Many have m > n or no solution.
rule: equations
