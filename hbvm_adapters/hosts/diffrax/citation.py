"""The entry that `diffrax.citation` prints for HBVM."""

BIBTEX = r"""
% You are using a Hamiltonian Boundary Value Method, an implicit solver, described in:
@article{brugnano2022framework,
  author={Brugnano, L. and Frasca-Caccia, G. and Iavernaro, F. and Vespri, V.},
  title={A new framework for polynomial approximation to differential equations},
  journal={Advances in Computational Mathematics},
  volume={48},
  pages={76},
  year={2022},
  doi={10.1007/s10444-022-09992-w}
}
"""
