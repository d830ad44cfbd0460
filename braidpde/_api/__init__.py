"""`solve`, `solve_ivp`, their options and their result: where the layers are wired together."""
