"""Places followed over time: a Gaussian model in space and time, after Yuan (2011, chapter 7).

    y(s, t) = Xβ + trend · t + level(s) + slope(s) · t + cycle(s, t) + walk(t) + departure(s, t) + noise

The level, the slope, the AR(1) departures and each wave of the cycle are spatial fields with the same
eigenvectors. In that basis, a complete *stack* of time × place falls apart into one independent series for
each spatial frequency. Gaps and unequal errors are handled by first completing the stack.

``layout.py`` defines the terms and the axes of the arrays, and is the place to start.
"""
