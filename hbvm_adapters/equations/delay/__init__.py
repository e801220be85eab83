"""Delay equations.

=================================  =====================================================
`lookup`, `past`, `native`         Reading the past; what is kept of it; as machine code
`history`, `history_slope`         What lies before the start
`breakpoints`                      Where steps must end, because of what a delay reads
`equation`                         The equation on any back end
`problem`, `model`                 The equation on NumPy; the user's function, compiled
`neutral`, `stability`, `scales`   Solutions that end, or turn unstable; ddeint's `atol`
`solution`                         The dense output
=================================  =====================================================
"""
