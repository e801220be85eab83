"""Delay equations.

=================================  =====================================================
`lookup`, `past`, `native`         Reading the past; what is kept of it; as machine code
`history`, `history_slope`         What lies before the start
`breakpoints`, `crossings`         Where steps must end, because of what a delay reads
`sources`                          The breakpoints that a run starts with
`equation`, `jacobian`             What constant delays add, on all three back ends
`general`, `tables`                What any delays add, on NumPy and in machine code
`problem`, `model`                 The equation on NumPy; the user's function, compiled
`neutral`, `stability`, `scales`   Solutions that end, or turn unstable; ddeint's `atol`
`solution`                         The dense output
=================================  =====================================================
"""
