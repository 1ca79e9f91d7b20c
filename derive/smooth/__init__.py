"""Laws with densities, on which a Jacobian or a derivative shows. Integrals are taken by quadrature."""
