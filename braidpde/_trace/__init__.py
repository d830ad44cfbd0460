"""Read a user's function as an expression, and run that without NumPy's temporaries.

The function is called once, with `Traced` arrays in place of t and u. They hold no numbers. By
NumPy's protocols, each operation on them adds a `Node` to a `Graph`::

    tracer = Tracer(unknowns=2)
    with tracer.watching():
        y = tracer.unknowns((2,))
        slope = tracer.lift([y[1], -np.sin(y[0])])
        outputs = outputs_of(slope)
    Tape(outputs).evaluate(t, u)                      # f, for a batch
    Tape(tangents(outputs)).evaluate(t, u, v)         # J v, exact to round-off

A function that needs a number, as a branch or a table does, raises `Untraceable`.

| file | its job |
|---|---|
| `graph` | the nodes: elementwise operations and sparse matrices |
| `tracer`, `array` | one call of the function; what it gets in place of arrays |
| `tables` | which node and row each entry of such an array is, through slices and assignments |
| `ufuncs`, `functions` | NumPy's elementwise and other functions, in terms of nodes |
| `derivative`, `dependence` | the exact Jacobian; its pattern, and whether it is constant |
| `tape`, `loops` | the instructions for `_kernels.tape`; NumPy's own loops, as for exp |

No source code is generated, and nothing is compiled for a function.
"""
