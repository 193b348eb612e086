# A non-constant objective, equality constraints only, and no bounds but fixed variables.
rule: cutest
