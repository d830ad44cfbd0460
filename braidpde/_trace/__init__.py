"""Read a user's function as an expression, and run that without NumPy's temporaries.

The function is called once, with `Traced` arrays in place of t and u. They hold no numbers. By
NumPy's protocols, each operation on them adds a `Node` to a `Graph`::

    tracer = Tracer(t0, y0, batched=False)

    def call():
        y = tracer.unknowns((2,), first=0, step=1, is_complex=False)
        slope = tracer.lift([y[1], -np.sin(y[0])])
        return tracer.expression(tracer.outputs(slope, first=0, step=1, is_complex=False))

    f = tracer.run(call)
    Tape(f, 2).evaluate(t, u)                    # for a batch
    Tape(derivative(f), 2).evaluate(t, u, v)     # J v, exact to round-off

A function that needs a number, as a branch or a table does, raises `Untraceable`.

| file | its job |
|---|---|
| `graph` | the nodes: elementwise operations and sparse matrices |
| `tracer`, `array` | one call of the function; what it gets in place of arrays |
| `path`, `leftovers` | whether it took the way that a call with numbers takes; what it has kept |
| `tables` | which node and row each entry of such an array is, through slices and assignments |
| `ufuncs`, `functions` | NumPy's elementwise and other functions, in terms of nodes |
| `unbatched` | what it gets for an array that is a parameter, if the trace is to vary that |
| `derivative`, `dependence` | the exact Jacobian; its pattern, and whether it is constant |
| `reverse` | the gradient by all parameters at once |
| `tape`, `loops` | the instructions for `_kernels.tape`; NumPy's own loops, as for exp |

No source code is generated, and nothing is compiled for a function.
"""
