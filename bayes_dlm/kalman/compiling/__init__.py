"""How kernels are compiled, cached, vectorised and run on threads."""
