"""Newton steps on jaxopt, implicit derivatives and quadrature."""
