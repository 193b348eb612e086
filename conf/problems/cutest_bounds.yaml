# A non-constant objective, bounds and no other constraints; at most 100 variables.
rule: bounds
