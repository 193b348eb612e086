# `cutest` with the last constraint repeated, so that LICQ fails everywhere.
rule: cutest
redundant: true
