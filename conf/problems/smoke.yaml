# Small problems. FLT and HS61 start with a rank-deficient Jacobian, and ARGLALE is infeasible.
members: [HS6, HS28, HS46, HS61, BT11, MARATOS, FLT, ARGLALE]
