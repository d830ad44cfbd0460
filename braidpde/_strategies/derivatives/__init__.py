"""Integrate the equation of a small change of the solution: forwards, or transposed and backwards.

    path = Path(tools, u0, end)                     # the solution, as polynomials
    flow = Flow(tools, context, path, names)        # the linear equation along it
    found = forward(flow, columns, times)           # changes at some times, and a grid for them
    Backward(flow, found.grids, ...).sweep(...)     # the transpose of the steps on that grid

The steps that suit a state may not suit a change of it, so `forward` splits them by its own
estimates. A cotangent jumps at every output time, and no such estimate would be small for it. So a
gradient takes the grid that a few typical changes have needed, on which it is as accurate as they.
"""
